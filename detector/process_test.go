package detector

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"coppice/internal/testing/await"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start runs a command in a group of its own, and holds the pid that it prints.
func start(t *testing.T, script string) (*exec.Cmd, *Process) {
	command := exec.Command("/bin/sh", "-c", script)
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	stdout, err := command.StdoutPipe()
	must(t, err)
	must(t, command.Start())
	t.Cleanup(func() {
		if command.ProcessState == nil {
			_ = syscall.Kill(-command.Process.Pid, syscall.SIGKILL)
			_ = command.Wait()
		}
	})
	var pid int
	_, err = fmt.Fscanln(stdout, &pid)
	must(t, err)
	id, err := Identify(pid)
	must(t, err)
	p, err := Open(id)
	must(t, err)
	t.Cleanup(func() { p.Close() })
	return command, p
}

func TestWaitReportsExitAndReapsNothing(t *testing.T) {
	command, p := start(t, "echo $$; exit 3")
	exit, err := p.Wait(t.Context())
	must(t, err)
	if exit.String() != "exited with code 3" || exit.OK() || !p.Ended() {
		t.Errorf("got %+v", exit)
	}
	if _ = command.Wait(); command.ProcessState.ExitCode() != 3 {
		t.Errorf("the parent got %v", command.ProcessState)
	}
	if _, err := Open(p.id); !errors.Is(err, ErrGone) || !errors.Is(p.Signal(syscall.SIGTERM), ErrGone) {
		t.Errorf("a reaped process is not gone: %v", err)
	}
}

func TestWaitForNonChildAfterCancelledWait(t *testing.T) {
	// The parent becomes a sleep, which reaps nothing.
	_, p := start(t, "sleep 600 & exec /bin/sh -c \"echo $!; exec sleep 600\"")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := p.Wait(ctx); !errors.Is(err, context.Canceled) || p.Ended() {
		t.Fatalf("got %v", err)
	}
	must(t, p.Signal(syscall.SIGKILL))
	exit, err := p.Wait(t.Context())
	must(t, err)
	if exit.String() != "was killed by SIGKILL" {
		t.Errorf("got %+v", exit)
	}
}

func TestOpenRefusesAnotherIdentity(t *testing.T) {
	self, err := Identify(os.Getpid())
	must(t, err)
	for _, id := range []Identity{
		{},
		{Boot: self.Boot, PID: -1},
		{Boot: self.Boot, PID: self.PID, StartTicks: self.StartTicks + 1},
		{Boot: "another", PID: self.PID, StartTicks: self.StartTicks},
	} {
		if _, err := Open(id); !errors.Is(err, ErrGone) {
			t.Errorf("%+v: got %v", id, err)
		}
	}
}

func TestTableIsNotFooledByAName(t *testing.T) {
	name := filepath.Join(t.TempDir(), "x) Z 9 9")
	must(t, os.Symlink("/bin/sh", name))
	_, p := start(t, "exec '"+name+"' -c 'echo $$; sleep 600; :'")
	table, err := Table()
	must(t, err)
	i := slices.IndexFunc(table, func(e Entry) bool { return e.Identity == p.id })
	if i < 0 {
		t.Fatal("not listed")
	}
	if e := table[i]; e.Zombie || e.Parent != os.Getpid() || e.Group != e.PID {
		t.Errorf("got %+v", e)
	}
}

func TestUsageIgnoresHostProc(t *testing.T) {
	t.Setenv("HOST_PROC", t.TempDir())
	command, p := start(t, "echo $$; while :; do :; done")
	entry, err := Inspect(p.id.PID)
	must(t, err)
	usage := await.Value(t, "it has used some CPU", func() Usage {
		usage, err := Measure(t.Context(), []Entry{entry})
		must(t, err)
		return usage
	}, func(usage Usage) bool { return usage.CPU > 0 })
	if share := ProportionalMemory(t.Context(), []Entry{entry}); share == 0 || share >= usage.Resident {
		t.Errorf("got %+v, and a share of %d bytes", usage, share)
	}
	must(t, p.Signal(syscall.SIGKILL))
	_ = command.Wait()
	if usage, err := Measure(t.Context(), []Entry{entry}); err != nil || usage != (Usage{}) {
		t.Errorf("a process that is gone uses %+v, %v", usage, err)
	}
}

func TestBootIDKeepsItsForm(t *testing.T) {
	want, err := exec.Command("/bin/sh", "-c",
		`first=$(sed 's/.*) //' /proc/1/stat | cut -d' ' -f20); printf %s $(cat /proc/sys/kernel/random/boot_id)/$(stat -Lc%i /proc/self/ns/pid)/${first:-0}`).Output()
	if err != nil || BootID() != string(want) {
		t.Errorf("got %s; want %s, %v", BootID(), want, err)
	}
}
