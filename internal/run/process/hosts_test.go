package process_test

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver/registry"
	"coppice/internal/run/host"
	"coppice/internal/run/runner"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
	"coppice/internal/testing/expect"
)

// These tests make the host look unlike the one that they run on.

// refusal fails a system call, or with an argument only where that has a value.
type refusal struct {
	call     uint32
	errno    unix.Errno
	argument uint32 // counted from 1
	value    uint32
}

// newerCalls gives the answers of Linux 5.4.
var newerCalls = []refusal{
	{call: unix.SYS_CLONE3, errno: unix.ENOSYS},
	{call: unix.SYS_CLOSE_RANGE, errno: unix.ENOSYS},
	{call: unix.SYS_IOCTL, errno: unix.ENOTTY, argument: 2, value: unix.PIDFD_GET_INFO},
	{call: unix.SYS_PIDFD_SEND_SIGNAL, errno: unix.EINVAL, argument: 4, value: unix.PIDFD_SIGNAL_PROCESS_GROUP},
}

// refuse holds for this process and its children, for good.
func refuse(t *testing.T, refusals ...refusal) {
	if runtime.GOARCH != "amd64" && runtime.GOARCH != "arm64" {
		t.Skip("the filter does not know this architecture")
	}
	// The offset is into seccomp_data.
	skipUnless := func(offset, value uint32, steps uint8) []unix.SockFilter {
		return []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: offset}, {Code: unix.BPF_JMP | unix.BPF_JEQ, K: value, Jf: steps}}
	}
	var filter []unix.SockFilter
	for _, r := range refusals {
		rule := []unix.SockFilter{{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO | uint32(r.errno)}}
		if r.argument > 0 {
			rule = append(skipUnless(8+8*r.argument, r.value, 1), rule...)
		}
		filter = slices.Concat(filter, skipUnless(0, r.call, uint8(len(rule))), rule)
	}
	filter = append(filter, unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW})
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	Must(t, unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&program))); errno != 0 {
		t.Fatal(errno)
	}
}

func TestOldKernel(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	if !Isolated(t, 0) {
		return
	}
	refuse(t, newerCalls...)
	r, err := runner.New(host.Config{Dir: t.TempDir()}, registry.Kinds)
	Must(t, err)
	if r.Close(); r.Containment() != "process-tree" {
		t.Fatal("without clone3, no process can be born in a cgroup")
	}
	t.Run("clean start", TestJobStartsClean)
	t.Run("forks", TestKillCatchesProcessThatKeepsForking)
	t.Run("daemon", TestExitCodeOfADaemonIsKnown)
	t.Run("group", func(t *testing.T) {
		r := NewRunner(t, "process-tree")
		id, h := r.Launch(Shell("sleep 600 & echo $! > child; wait"), job.Ready)
		r.IdentityIn("child")
		contain.Of(h).SendKill()
		r.ExpectEnd(id, "SIGKILL")
	})
}

func TestExitCodeOfADaemonIsKnown(t *testing.T) {
	InBothModes(t, func(t *testing.T, r *Runner) {
		id, h := r.LaunchMoved(Forking("(" + AwaitFile("go") + "; exit 0) & echo $! > pid"))
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", h.Main.PID))
		Must(t, err)
		MustContain(t, string(stat), fmt.Sprintf("PPid:\t%d\n", os.Getpid()))
		if r.Touch("go"); !r.ExpectEnd(id, "code 0").OK {
			t.Error("it counts as a failure")
		}
	})
}

func TestKillWithoutCgroupKill(t *testing.T) {
	if !Isolated(t, syscall.CLONE_NEWNS) {
		return
	}
	r := NewRunner(t, "cgroup")
	r.Write("hop", "echo >>hops; [ $1 -lt 20000 ] && setsid sh hop $(($1+1)) &\n")
	id, h := r.Prepare(Shell("sh hop 0"))
	Must(t, unix.Mount("/dev/full", h.Cgroup+"/cgroup.kill", "", unix.MS_BIND, ""))
	r.Order(job.Release, id)
	await.Until(t, "some generations", func() bool { return r.Size("hops") > 20 })
	Must(t, contain.Of(h).Kill(t.Context()))
	if r.Size("hops") > 20000 || AnyLeft(h) {
		t.Error("it outran the kill")
	}
	_ = unix.Unmount(h.Cgroup+"/cgroup.kill", unix.MNT_DETACH) // the runner may have removed the cgroup
}

func TestJobThatAKillLeftFrozenCanBeStopped(t *testing.T) {
	r := NewRunner(t, "cgroup")
	id, h := r.Launch(Shell("trap 'exit 0' TERM; echo $$ > main; "+AwaitFile("never")), job.Ready)
	r.IdentityIn("main")
	Must(t, cgroup.Group(h.Cgroup).Freeze())
	r.Order(job.Terminate, id)
	r.ExpectEnd(id, "code 0")
}

// A login through PAM moves su to another cgroup, and su gives its child a session.
func TestDescendantsOutsideTheCgroupAreStopped(t *testing.T) {
	if !Exists(fmt.Sprintf("/proc/self/task/%d/children", os.Getpid())) {
		t.Skip("this kernel does not list children")
	}
	r := NewRunner(t, "cgroup")
	login := r.Host.Forker.Subtree().Child("login")
	folder, err := login.Create()
	Must(t, err)
	defer folder.Close()
	r.Write("su", fmt.Sprintf(`echo $$ > %s/cgroup.procs; setsid env -i /bin/sh -c 'trap "" TERM; echo $$ > server; exec /bin/sleep 600' & wait`, login))
	for _, script := range []string{"exec sh su", "sh su; true"} {
		for _, how := range []string{"monitor", "guard"} {
			Must(t, os.RemoveAll(r.Path("server")))
			id, h := r.Launch(Shell(script), job.Ready)
			server := r.IdentityIn("server")
			if how == "guard" {
				Must(t, Destroy(t.Context(), h))
				r.ExpectEnd(id)
			} else {
				r.Order(job.Terminate, id)
				r.Expect(id, job.Exited)
				r.Order(job.Kill, id)
				r.Expect(id, job.Empty)
			}
			if Running(server) {
				t.Errorf("%q: the %s has left the server running", script, how)
				Must(t, syscall.Kill(server.PID, syscall.SIGKILL))
			}
		}
	}
	await.Until(t, "the login to end", func() bool { return login.Remove() == nil })
}

// A stopped gate that no signal reaches stands for an exec that hangs on a disk.
func TestStartThatCannotBeKilledIsReported(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	if !Isolated(t, 0) {
		return
	}
	r := NewRunner(t, "process-tree")
	id, h := r.Prepare(Shell("true"))
	Must(t, syscall.Kill(h.Main.PID, syscall.SIGSTOP))
	kill := sync.OnceFunc(func() { Must(t, syscall.Kill(h.Main.PID, syscall.SIGKILL)) })
	defer kill()
	refuse(t, refusal{call: unix.SYS_PIDFD_SEND_SIGNAL, errno: unix.EPERM})
	r.Order(job.Release, id)
	r.ExpectQuiet(id)
	r.Order(job.Kill, id)
	MustContain(t, r.Expect(id, job.StopFailed).Detail, fmt.Sprintf("process %d has outlived SIGKILL", h.Main.PID))
	kill()
	r.ExpectEnd(id)
}

func TestAnotherUserGetsNoCapabilities(t *testing.T) {
	const caps = "+setuid,+setgid,+kill,+chown,+dac_override,+sys_ptrace"
	if os.Getenv(IsolatedVariable) == "" {
		NeedRoot(t)
	}
	if !Isolated(t, 0, "setpriv", "--reuid=65534", "--inh-caps="+caps, "--ambient-caps="+caps) {
		return
	}
	r := NewRunner(t, "process-tree")
	spec := Shell("grep CapEff /proc/self/status")
	spec.User = strconv.Itoa(os.Getuid() - 1)
	id, _ := r.Launch(spec, job.Ready)
	r.ExpectEnd(id, "0000000000000000")
}

func TestHostThatHidesItsBootIsRefused(t *testing.T) {
	const hide = `mount --bind /dev/null /proc/sys/kernel/random/boot_id && exec "$@"`
	if !Isolated(t, syscall.CLONE_NEWNS, "sh", "-c", hide, "sh") {
		return
	}
	_, err := runner.New(host.Config{Dir: t.TempDir()}, registry.Kinds)
	MustContain(t, fmt.Sprint(err), "boot_id", "mount all of /proc")
}
