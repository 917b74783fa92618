package nshost

import (
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"sync"
	"syscall"
)

const (
	maxHosts = 200
	// hostsFile is in the hub's own /run. Every host has it as /etc/hosts.
	hostsFile = "/run/hosts"
)

var validName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9._-]{0,62}$`)

// hub is the process that owns the bridge and is the parent of the hosts' inits.
type hub struct {
	mu       sync.Mutex
	nft      string
	options  Options
	bridges  map[Interface]int
	cgroup   cgroup
	pids     cgroup // noCgroup unless the pids controller has a hierarchy of its own
	names    nameServer
	machines []*machine
	drops    []rule
	loss     int
}

func runHub() error {
	h := new(hub)
	ended := make(chan os.Signal, 1)
	signal.Notify(ended, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	if err := serveCalls("hub", h); err != nil {
		return err
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // Ends when the program does.
		ended <- syscall.SIGHUP
	}()
	<-ended

	h.mu.Lock() // Never unlocked, so that no later call can boot a host.
	var err error
	for _, m := range h.machines {
		err = errors.Join(err, m.destroy())
	}
	return errors.Join(err, h.cgroup.remove(), h.pids.remove())
}

func (h *hub) Setup(request setupRequest, _ noReply) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.nft, h.options = request.NFT, request.Options
	err := inOrder(
		mountHubFiles,
		func() error { return os.WriteFile(hostsFile, []byte("127.0.0.1 localhost\n::1 localhost\n"), 0o644) },
		h.makeBridges,
		h.applyRules)
	if err != nil {
		return err
	}
	if !h.options.NoCgroups {
		h.cgroup = newNetworkCgroup(unified)
	}
	h.countTasks()
	if h.options.DNS {
		return h.names.start(h.bridges[Eth0])
	}
	return nil
}

func (h *hub) Add(name string, number *int) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case !validName.MatchString(name):
		return errors.New("not a valid host name")
	case slices.ContainsFunc(h.machines, func(m *machine) bool { return m.name == name }):
		return errors.New("the network already has a host of that name")
	case len(h.machines) == maxHosts:
		return fmt.Errorf("a network holds at most %d hosts", maxHosts)
	}
	*number = len(h.machines) + 1
	m := &machine{hub: h, id: hostID(*number), name: name}
	h.machines = append(h.machines, m)
	return inOrder(func() error { return h.publishName(m) }, m.powerOn)
}

func (h *hub) publishName(m *machine) error {
	if h.options.DNS {
		h.names.set(m.name, m.id.ip().Addr(), m.id.ip6().Addr())
		h.names.set(m.name+Domain, m.id.ip().Addr(), m.id.ip6().Addr())
		return nil
	}
	file, err := os.OpenFile(hostsFile, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = fmt.Fprintf(file, "%s %s\n%s %s\n", m.id.ip().Addr(), m.name, m.id.ip6().Addr(), m.name)
	return err
}

func (h *hub) Do(request hostRequest, reply *hostReply) error {
	hostInit, err := h.doOutside(request, reply)
	if hostInit == nil {
		return err
	}
	// The lock is not held here, so that a test can cause a fault while a program runs.
	return callInit(hostInit, request, reply)
}

// doOutside serves a request that the hub can serve from outside the host. For any
// other it returns the connection to the host's init, which must serve it.
func (h *hub) doOutside(request hostRequest, reply *hostReply) (hostInit *rpc.Client, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	m := h.machines[request.Host-1]
	switch request.Op {
	case opAlive:
		reply.Alive = m.alive(request.PID)
	case opStill:
		reply.Still = m.standsStill(request.PID)
	case opAddresses:
		reply.Addresses, err = m.addresses()
	case opPowerOff:
		err = m.powerOff()
	case opPowerOn:
		err = m.powerOn()
	case opFreeze:
		err = m.freeze()
	case opThaw:
		err = m.thaw()
	case opLinkDown, opLinkUp:
		err = m.setLink(request.Op == opLinkUp)
	case opSetLink:
		err = m.setLinkState(request.Interface, request.Link)
	case opCountTasks:
		reply.Count, err = m.tasks()
	case opLimitTasks:
		err = m.limitTasks(request.Limit)
	case opSilenceDNS, opRestoreDNS:
		err = h.names.ignore(m.id, request.Op == opSilenceDNS)
	default:
		return m.responsiveInit()
	}
	return nil, err
}
