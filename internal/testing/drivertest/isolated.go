package drivertest

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// IsolatedVariable is set in the second run of an Isolated test.
const IsolatedVariable = "RUNNER_TEST_ISOLATED"

// Isolated runs the test again in a process of its own, with new namespaces and
// behind a wrapper if it is given any, and reports whether this is that run.
func Isolated(t *testing.T, namespaces uintptr, wrapper ...string) bool {
	if os.Getenv(IsolatedVariable) != "" {
		return true
	}
	argv := append(wrapper, fmt.Sprintf("/proc/%d/exe", os.Getpid()), "-test.v", "-test.run=^"+t.Name()+"$")
	command := exec.Command(argv[0], argv[1:]...)
	command.Env = append(os.Environ(), IsolatedVariable+"=1")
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

// WithoutDescriptors lets this process open nothing until restore. It is for isolated tests.
func WithoutDescriptors(t *testing.T) (restore func()) {
	var limit unix.Rlimit
	Must(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	Must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Max: limit.Max}))
	restore = func() { Must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)) }
	t.Cleanup(restore)
	return restore
}

// NeedRoot skips the test for any other user.
func NeedRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("changing users needs root")
	}
}
