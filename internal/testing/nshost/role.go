package nshost

import (
	"errors"
	"fmt"
	"net/netip"
	"net/rpc"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// role is the argv[0] under which the program runs again.
type role string

const (
	hubRole  role = "coppice-testhost-hub"
	initRole role = "coppice-testhost-init"
)

// callsFD is the socket on which a role takes calls from its parent.
const callsFD = 3

func init() {
	// Both roles change mounts and signal everything in sight, so they run only
	// as the first process of new namespaces.
	if os.Getpid() != 1 || len(os.Args) != 1 {
		return
	}
	var err error
	switch role(os.Args[0]) {
	case hubRole:
		err = runHub()
	case initRole:
		err = runInit()
	default:
		return
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", os.Args[0], err)
		syscall.Exit(1)
	}
	syscall.Exit(0) // os.Exit would pause for a second under the race detector.
}

func roleCommand(r role, attributes syscall.SysProcAttr) *exec.Cmd {
	return &exec.Cmd{Path: "/proc/self/exe", Args: []string{string(r)}, Stderr: os.Stderr, SysProcAttr: &attributes}
}

func startRole(cmd *exec.Cmd) (*rpc.Client, error) {
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "calls"), os.NewFile(uintptr(pair[1]), "calls")
	defer theirs.Close()
	cmd.ExtraFiles = []*os.File{theirs}
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(err, ours.Close())
	}
	return rpc.NewClient(ours), nil
}

// serveCalls answers the parent's calls in the background.
func serveCalls(name string, receiver any) error {
	syscall.CloseOnExec(callsFD)
	server := rpc.NewServer()
	if err := server.RegisterName(name, receiver); err != nil {
		return err
	}
	go server.ServeConn(os.NewFile(callsFD, "calls"))
	return nil
}

type operation string

const (
	opStart            operation = "start"
	opWait             operation = "wait"
	opRun              operation = "run"
	opSignal           operation = "signal"
	opAlive            operation = "look for a process"
	opStill            operation = "see whether a process stands still"
	opAddresses        operation = "list addresses"
	opPowerOff         operation = "power off"
	opPowerOn          operation = "power on"
	opFreeze           operation = "freeze"
	opThaw             operation = "thaw"
	opLinkDown         operation = "link down"
	opLinkUp           operation = "link up"
	opSetLink          operation = "set a link"
	opCountTasks       operation = "count tasks"
	opLimitTasks       operation = "limit tasks"
	opLimitDescriptors operation = "limit descriptors"
	opSilenceDNS       operation = "silence the name server"
	opRestoreDNS       operation = "restore the name server"
)

type program struct {
	Path      string
	Argv, Env []string
	Dir       string
}

// These are aliases because net/rpc refuses unexported named types.
type (
	setupRequest = struct {
		NFT     string
		Options Options
	}
	bootRequest = struct {
		Name    string
		Cgroups bool
		DNS     bool
	}
	nameRequest = struct {
		Name      string
		Addresses []netip.Addr
	}
	hostRequest = struct {
		Host      hostID
		Op        operation
		Program   program
		Log       string
		Timeout   time.Duration
		PID       int
		Signal    syscall.Signal
		Limit     int
		Interface Interface
		Link      LinkState
	}
	hostReply = struct {
		PID       int
		Result    Result
		Alive     bool
		Still     bool
		Count     int
		Addresses []netip.Addr
	}
	noReply = *struct{}
)

// inOrder stops at the first step that fails.
func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
