package runner

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
	"coppice/internal/run/contain"
)

// These tests make the host look unlike the one that they run on.

const isolatedVariable = "RUNNER_TEST_ISOLATED"

// isolated runs the test again in a process of its own, with new namespaces and
// behind a wrapper if it is given any, and reports whether this is that run.
func isolated(t *testing.T, namespaces uintptr, wrapper ...string) bool {
	if os.Getenv(isolatedVariable) != "" {
		return true
	}
	argv := append(wrapper, fmt.Sprintf("/proc/%d/exe", os.Getpid()), "-test.v", "-test.run=^"+t.Name()+"$")
	command := exec.Command(argv[0], argv[1:]...)
	command.Env = append(os.Environ(), isolatedVariable+"=1")
	command.SysProcAttr = &syscall.SysProcAttr{Unshareflags: namespaces}
	out, err := command.CombinedOutput()
	if command.Process == nil && os.Getenv("CI") == "" {
		t.Skipf("the test cannot be isolated here: %v", err)
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	if !strings.Contains(string(out), "--- PASS: "+t.Name()+" ") {
		t.Skipf("%s", out)
	}
	return false
}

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
	must(t, unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&program))); errno != 0 {
		t.Fatal(errno)
	}
}

func TestOldKernel(t *testing.T) {
	if !isolated(t, 0) {
		return
	}
	refuse(t, newerCalls...)
	r, err := New(Config{Dir: t.TempDir()})
	must(t, err)
	if r.Close(); r.Containment() != "process-tree" {
		t.Fatal("without clone3, no process can be born in a cgroup")
	}
	t.Run("clean start", TestJobStartsClean)
	t.Run("forks", TestKillCatchesProcessThatKeepsForking)
	t.Run("daemon", TestExitCodeOfADaemonIsKnown)
	t.Run("group", func(t *testing.T) {
		r := newRig(t, "process-tree")
		id, h := r.launch(shell("sleep 600 & echo $! > child; wait"), job.Ready)
		r.identityIn("child")
		contain.Of(h).SendKill()
		r.expectEnd(id, "SIGKILL")
	})
}

func TestExitCodeOfADaemonIsKnown(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		id, h := r.launchMoved(forking("(" + awaitFile("go") + "; exit 0) & echo $! > pid"))
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", h.Main.PID))
		must(t, err)
		mustContain(t, string(stat), fmt.Sprintf("PPid:\t%d\n", os.Getpid()))
		if r.touch("go"); !r.expectEnd(id, "code 0").OK {
			t.Error("it counts as a failure")
		}
	})
}

func TestKillWithoutCgroupKill(t *testing.T) {
	if !isolated(t, syscall.CLONE_NEWNS) {
		return
	}
	r := newRig(t, "cgroup")
	r.write("hop", "echo >>hops; [ $1 -lt 20000 ] && setsid sh hop $(($1+1)) &\n")
	id, h := r.prepare(shell("sh hop 0"))
	must(t, unix.Mount("/dev/full", h.Cgroup+"/cgroup.kill", "", unix.MS_BIND, ""))
	r.order(job.Release, id)
	eventually(t, "some generations", func() bool { return r.size("hops") > 20 })
	must(t, contain.Of(h).Kill(t.Context()))
	if r.size("hops") > 20000 || anyLeft(h) {
		t.Error("it outran the kill")
	}
	_ = unix.Unmount(h.Cgroup+"/cgroup.kill", unix.MNT_DETACH) // the runner may have removed the cgroup
}

func TestJobThatAKillLeftFrozenCanBeStopped(t *testing.T) {
	r := newRig(t, "cgroup")
	id, h := r.launch(shell("trap 'exit 0' TERM; echo $$ > main; "+awaitFile("never")), job.Ready)
	r.identityIn("main")
	must(t, cgroup.Group(h.Cgroup).Freeze())
	r.order(job.Terminate, id)
	r.expectEnd(id, "code 0")
}

// A login through PAM moves su to another cgroup, and su gives its child a session.
func TestDescendantsOutsideTheCgroupAreStopped(t *testing.T) {
	if !exists(fmt.Sprintf("/proc/self/task/%d/children", os.Getpid())) {
		t.Skip("this kernel does not list children")
	}
	r := newRig(t, "cgroup")
	login := r.subtree.Child("login")
	folder, err := login.Create()
	must(t, err)
	defer folder.Close()
	r.write("su", fmt.Sprintf(`echo $$ > %s/cgroup.procs; setsid env -i /bin/sh -c 'trap "" TERM; echo $$ > server; exec /bin/sleep 600' & wait`, login))
	for _, script := range []string{"exec sh su", "sh su; true"} {
		for _, how := range []string{"monitor", "guard"} {
			must(t, os.RemoveAll(r.path("server")))
			id, h := r.launch(shell(script), job.Ready)
			server := r.identityIn("server")
			if how == "guard" {
				must(t, Destroy(t.Context(), h))
				r.expectEnd(id)
			} else {
				r.order(job.Terminate, id)
				r.expect(id, job.Exited)
				r.order(job.Kill, id)
				r.expect(id, job.Empty)
			}
			if running(server) {
				t.Errorf("%q: the %s has left the server running", script, how)
				must(t, syscall.Kill(server.PID, syscall.SIGKILL))
			}
		}
	}
	eventually(t, "the login to end", func() bool { return login.Remove() == nil })
}

// Without CAP_KILL, another user's process is as immortal as one on a hung disk.
func TestCheckThatCannotBeKilledStillFails(t *testing.T) {
	if needRoot(t); !isolated(t, 0, "setpriv", "--bounding-set=-kill") {
		return
	}
	r := newRig(t, "process-tree")
	spec := checked("echo >> runs; "+awaitFile("go"), 200*time.Millisecond)
	spec.User = "nobody"
	id := job.ID{Name: "app", Incarnation: 1}
	r.Do(job.Action{Verb: job.Watch, ID: id, Spec: spec, Checks: []int{0}})
	defer r.touch("go")
	eventually(t, "a miss that names the cause", func() bool {
		got := r.expect(id, job.Probed)
		return !got.OK && strings.Contains(got.Detail, "outlived SIGKILL") && r.size("runs") > 0
	})
	if r.expect(id, job.Probed).OK || r.size("runs") != 1 {
		t.Errorf("it passed, or ran %d times at once", r.size("runs"))
	}
	r.touch("go")
	eventually(t, "a pass", func() bool { return r.expect(id, job.Probed).OK })
}

// A stopped gate that no signal reaches stands for an exec that hangs on a disk.
func TestStartThatCannotBeKilledIsReported(t *testing.T) {
	if !isolated(t, 0) {
		return
	}
	r := newRig(t, "process-tree")
	id, h := r.prepare(shell("true"))
	must(t, syscall.Kill(h.Main.PID, syscall.SIGSTOP))
	kill := sync.OnceFunc(func() { must(t, syscall.Kill(h.Main.PID, syscall.SIGKILL)) })
	defer kill()
	refuse(t, refusal{call: unix.SYS_PIDFD_SEND_SIGNAL, errno: unix.EPERM})
	r.order(job.Release, id)
	r.expectQuiet(id)
	r.order(job.Kill, id)
	mustContain(t, r.expect(id, job.StopFailed).Detail, fmt.Sprintf("process %d has outlived SIGKILL", h.Main.PID))
	kill()
	r.expectEnd(id)
}

func TestAnotherUserGetsNoCapabilities(t *testing.T) {
	const caps = "+setuid,+setgid,+kill,+chown,+dac_override,+sys_ptrace"
	if os.Getenv(isolatedVariable) == "" {
		needRoot(t)
	}
	if !isolated(t, 0, "setpriv", "--reuid=65534", "--inh-caps="+caps, "--ambient-caps="+caps) {
		return
	}
	r := newRig(t, "process-tree")
	spec := shell("grep CapEff /proc/self/status")
	spec.User = strconv.Itoa(os.Getuid() - 1)
	id, _ := r.launch(spec, job.Ready)
	r.expectEnd(id, "0000000000000000")
}

func TestHostThatHidesItsBootIsRefused(t *testing.T) {
	const hide = `mount --bind /dev/null /proc/sys/kernel/random/boot_id && exec "$@"`
	if !isolated(t, syscall.CLONE_NEWNS, "sh", "-c", hide, "sh") {
		return
	}
	_, err := New(Config{Dir: t.TempDir()})
	mustContain(t, fmt.Sprint(err), "boot_id", "mount all of /proc")
}
