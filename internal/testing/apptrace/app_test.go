package apptrace

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/await"
)

// scene runs the real application, as db on h1, in a folder of its own.
type scene struct {
	*testing.T
	app, dir string
}

func (s scene) start(incarnation int, flags ...string) *exec.Cmd {
	cmd := exec.Command(s.app, append([]string{"-trace", "trace", "-tick", "1ms"}, flags...)...)
	cmd.Env = []string{"COPPICE_HOST=h1", "COPPICE_NAME=db", fmt.Sprint("COPPICE_INCARNATION=", incarnation), "NOTIFY_SOCKET=notify"}
	output, err := os.Create(filepath.Join(s.dir, "output"))
	must(s.T, err)
	defer output.Close()
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, output, output
	must(s.T, cmd.Start())
	s.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	return cmd
}

func (s scene) read() Trace {
	l, err := Read(filepath.Join(s.dir, "trace"))
	must(s.T, err)
	return l
}

func (s scene) output() string {
	text, _ := os.ReadFile(filepath.Join(s.dir, "output"))
	return string(text)
}

func (s scene) touch(name string) { must(s.T, os.WriteFile(filepath.Join(s.dir, name), nil, 0o644)) }

func (s scene) steps() Trace { return s.read().WithoutTicks() }

func (s scene) reach(want ...Event) {
	s.Helper()
	await.Value(s, fmt.Sprint("the steps are ", want), s.steps, func(steps Trace) bool {
		return slices.EqualFunc(steps, want, func(e Entry, event Event) bool { return e.Event == event })
	})
}

// stay checks that the application reaches these steps and ticks on without another.
func (s scene) stay(want ...Event) {
	s.Helper()
	s.reach(want...)
	mark := Now()
	await.Until(s, "it has ticked on", func() bool { return len(s.read().Since(mark).Event(Alive)) >= 30 })
	s.reach(want...)
}

func TestApplication(t *testing.T) {
	app, err := Build(t.TempDir())
	must(t, err)
	for name, test := range map[string]func(scene){
		"held steps": heldSteps, "failure": failure, "notifications": notifications,
		"stubborn": stubborn, "orphan": orphanIsCaught, "http": serving,
	} {
		t.Run(name, func(t *testing.T) { test(scene{t, app, t.TempDir()}) })
	}
}

func heldSteps(s scene) {
	mark := Now()
	cmd := s.start(7, "-ready-when", "{name}.ready", "-stop-when", "{name}.stop")
	s.stay(Start)
	s.touch("db.ready")
	s.stay(Start, Ready)
	must(s.T, cmd.Process.Signal(syscall.SIGTERM))
	s.stay(Start, Ready, Stopping)
	s.touch("db.stop")
	must(s.T, cmd.Wait())
	last, _ := s.read().Last()
	if last != (Entry{last.Time, "h1", "db", 7, cmd.Process.Pid, Stop}) || last.Time < mark || last.Time > Now() {
		s.Errorf("the last line is %v", last)
	}
}

func failure(s scene) {
	s.touch("broken")
	if err := s.start(1, "-fail-while", "broken").Wait(); fmt.Sprint(err) != "exit status 3" || !strings.Contains(s.output(), "broken exists") {
		s.Errorf("got %v and %q", err, s.output())
	}
	must(s.T, os.Remove(filepath.Join(s.dir, "broken")))
	s.start(2, "-fail-while", "broken", "-ready-after", "50ms")
	s.reach(Start, Stop, Start, Ready)
	if steps := s.steps(); steps[3].Time-steps[2].Time < 50*time.Millisecond {
		s.Errorf("ready too early:\n%v", steps)
	}
	must(s.T, s.read().CheckSingleCopy())
}

func notifications(s scene) {
	socket, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_DGRAM|syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK, 0)
	must(s.T, err)
	defer syscall.Close(socket)
	must(s.T, syscall.Bind(socket, &syscall.SockaddrUnix{Name: filepath.Join(s.dir, "notify")}))
	// receive returns "" if nothing has come. A read with a deadline could miss what has.
	receive := func() string {
		buffer := make([]byte, 100)
		n, _ := syscall.Read(socket, buffer)
		return string(buffer[:max(n, 0)])
	}
	cmd := s.start(1, "-heartbeat", "5ms", "-ready-when", "go")
	await.Until(s, "a heartbeat comes", func() bool { return receive() == "WATCHDOG=1" })
	must(s.T, cmd.Process.Signal(syscall.SIGUSR1))
	s.stay(Start)
	await.Until(s, "the heartbeats have ended", func() bool { return receive() == "" })
	s.touch("go")
	s.stay(Start, Ready)
	if first, second := receive(), receive(); first != "READY=1" || second != "" {
		s.Errorf("got %q and %q", first, second)
	}
}

func stubborn(s scene) {
	cmd := s.start(1, "-ignore-term", "-print", "1ms")
	s.reach(Start, Ready)
	must(s.T, cmd.Process.Signal(syscall.SIGTERM))
	s.stay(Start, Ready, Stopping)
	await.Until(s, "it has printed two lines", func() bool { return strings.Contains(s.output(), "db line 2\n") })
}

func orphanIsCaught(s scene) {
	cmd := s.start(1, "-orphan")
	s.reach(Start, Orphan, Ready)
	orphan, err := os.FindProcess(s.steps()[1].PID)
	must(s.T, err)
	s.Cleanup(func() { _ = orphan.Kill() })
	if group, _ := syscall.Getpgid(orphan.Pid); group != orphan.Pid {
		s.Errorf("the orphan is in process group %d", group)
	}
	must(s.T, orphan.Signal(syscall.SIGTERM))
	must(s.T, cmd.Process.Signal(syscall.SIGTERM))
	s.stay(Start, Orphan, Ready, Stopping, Stop)
	must(s.T, s.read().CheckSingleCopy())
	s.start(2)
	await.Until(s, "the trace shows two copies", func() bool { return s.read().CheckSingleCopy() != nil })
}

func serving(s scene) {
	cmd := s.start(1, "-http", "127.0.0.1:0")
	s.reach(Start, Ready)
	address, _, _ := strings.Cut(s.output(), "\n")
	get := func(timeout time.Duration) (string, error) {
		response, err := (&http.Client{Timeout: timeout}).Get("http://" + address)
		if err != nil {
			return "", err
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		return string(body), err
	}
	if body, err := get(time.Minute); body != "h1\n" {
		s.Errorf("got %q, %v", body, err)
	}
	must(s.T, cmd.Process.Signal(syscall.SIGUSR2))
	await.Until(s, "the server hangs", func() bool {
		_, err := get(100 * time.Millisecond)
		return os.IsTimeout(err)
	})
	s.stay(Start, Ready)
}
