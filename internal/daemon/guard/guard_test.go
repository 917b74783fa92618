package guard

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/monitor"
	"coppice/internal/daemon/revive"
	"coppice/internal/run/driver/registry"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
)

// TestMain lets a Client start this binary as a guard.
func TestMain(m *testing.M) {
	if os.Args[0] == Argv0 {
		if len(os.Args) > 2 {
			spoken = laterReleases[os.Args[2]]
		}
		if Run(context.Background(), statedir.Files(os.Args[1]), registry.Kinds, zap.NewNop()) != nil {
			syscall.Exit(1)
		}
		syscall.Exit(0)
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func running(files statedir.Files) bool {
	_, held := statedir.Holder(files.Lock())
	return held
}

// newFiles ends whichever guard has them at the end of the test.
func newFiles(t *testing.T) statedir.Files {
	t.Parallel()
	files := statedir.FilesOf(t.TempDir(), statedir.Guard, "h1")
	t.Cleanup(func() {
		if pid, held := statedir.Holder(files.Lock()); held && pid > 1 {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may be leaving already
		}
	})
	return files
}

func attach(t *testing.T, files statedir.Files, revival *revive.Command) (*Client, Greeting) {
	client, greeting, err := Attach(t.Context(), files, revival, zap.NewNop())
	must(t, err)
	t.Cleanup(client.Close)
	return client, greeting
}

func awaitNews(t *testing.T, client *Client, wanted func(News) bool) News {
	t.Helper()
	for timeout := time.After(30 * time.Second); ; {
		select {
		case news := <-client.News():
			if wanted(news) {
				return news
			}
		case <-timeout:
			t.Fatal("the news has not come")
		}
	}
}

// newJob returns a job of epoch 1, and a channel that tells when it died.
func newJob(t *testing.T) (lease.GuardedJob, <-chan time.Duration) {
	cmd := exec.CommandContext(t.Context(), "sleep", "60")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	must(t, cmd.Start())
	identity, err := detector.Identify(cmd.Process.Pid)
	must(t, err)
	died := make(chan time.Duration, 1)
	go func() {
		if cmd.Wait() != nil {
			died <- clock.Now()
		}
		close(died)
	}()
	return lease.GuardedJob{ID: job.ID{Name: "web", Incarnation: 7}, Epoch: 1, Handle: job.Handle{Main: identity}}, died
}

func extend(client *Client, epoch uint64, by time.Duration) lease.Term {
	term := lease.Term{Epoch: epoch, End: clock.Now() + by}
	client.Order(monitor.GuardOrder{Term: &term})
	return term
}

func protect(t *testing.T, client *Client, guarded lease.GuardedJob) {
	t.Helper()
	client.Order(monitor.GuardOrder{Protect: &guarded})
	awaitNews(t, client, func(n News) bool { return n.Protected != nil && *n.Protected == guarded.ID })
}

func TestGuardOutlivesItsMonitorUntilTheLeaseEnds(t *testing.T) {
	files := newFiles(t)
	client, _ := attach(t, files, nil)
	guarded, died := newJob(t)
	extend(client, 1, time.Hour)
	protect(t, client, guarded)
	term := extend(client, 1, 300*time.Millisecond)
	client.Close()
	if at, killed := <-died; !killed || at < term.End {
		t.Errorf("killed: %t, at %s; the lease ended at %s", killed, at, term.End)
	}
	await.Until(t, "the guard has left", func() bool { return !running(files) })
}

func TestNewEpochEndsOldJobs(t *testing.T) {
	client, _ := attach(t, newFiles(t), nil)
	guarded, died := newJob(t)
	extend(client, 1, time.Hour)
	protect(t, client, guarded)
	extend(client, 2, time.Hour)
	if _, killed := <-died; !killed {
		t.Error("the job of the old epoch ran to its end")
	}
}

func TestNextMonitorInheritsAll(t *testing.T) {
	files := newFiles(t)
	first, before := attach(t, files, nil)
	guarded, _ := newJob(t)
	term := extend(first, 1, time.Hour)
	protect(t, first, guarded)
	reader, writer, err := os.Pipe()
	must(t, err)
	defer writer.Close()
	first.Keep(guarded.ID, reader)
	first.Close()
	_, err = writer.WriteString("READY=1")
	must(t, err)

	_, after := attach(t, files, nil)
	if after.PID != before.PID || after.Term != term || !slices.Equal(after.Jobs, []job.ID{guarded.ID}) || len(after.Kept) != 1 {
		t.Fatalf("the greeting is %+v", after)
	}
	defer after.Kept[guarded.ID].Close()
	buffer := make([]byte, 16)
	if n, err := after.Kept[guarded.ID].Read(buffer); string(buffer[:n]) != "READY=1" {
		t.Errorf("the kept file holds %q, %v", buffer[:n], err)
	}
}

// A monitor may order a job protected before it has heard of the new guard.
func TestNewGuardHearsTheTermFirst(t *testing.T) {
	files := newFiles(t)
	client, old := attach(t, files, nil)
	term := extend(client, 1, time.Hour)
	must(t, syscall.Kill(old.PID, syscall.SIGKILL))
	awaitNews(t, client, func(n News) bool { return n.Lost })
	next := awaitNews(t, client, func(n News) bool { return n.Attached != nil }).Attached
	guarded, _ := newJob(t)
	protect(t, client, guarded)
	client.Close()
	if _, got := attach(t, files, nil); got.PID != next.PID || got.Term != term || len(got.Jobs) != 1 {
		t.Errorf("the greeting is %+v, want the job under %+v", got, term)
	}
}

// Nobody reads the news here, as if the monitor's loop hung.
func TestNewGuardNeedsNoHelpToKill(t *testing.T) {
	client, old := attach(t, newFiles(t), nil)
	guarded, died := newJob(t)
	extend(client, 1, time.Hour)
	protect(t, client, guarded)
	must(t, syscall.Kill(old.PID, syscall.SIGKILL))
	extend(client, 1, 0)
	if _, killed := <-died; !killed {
		t.Error("the job ran to its end")
	}
}

// A monitor whose loop hangs reads no news.
func TestNewGuardHearsOfMoreJobsThanThereIsRoomForNews(t *testing.T) {
	client, old := attach(t, newFiles(t), nil)
	extend(client, 1, time.Hour)
	var deaths []<-chan time.Duration
	for i := range cap(client.news) + 8 {
		guarded, died := newJob(t)
		guarded.ID.Incarnation, deaths = uint64(i+1), append(deaths, died)
		protect(t, client, guarded)
	}
	must(t, syscall.Kill(old.PID, syscall.SIGKILL))
	extend(client, 1, 0)
	for _, died := range deaths {
		if _, killed := <-died; !killed {
			t.Fatal("a job ran to its end")
		}
	}
}

func TestGuardIsFoundWithoutItsFilesAndPutsThemBack(t *testing.T) {
	files := newFiles(t)
	first, before := attach(t, files, nil)
	guarded, _ := newJob(t)
	term := extend(first, 1, time.Hour)
	protect(t, first, guarded)
	folder := filepath.Dir(string(files))
	must(t, os.RemoveAll(folder))
	first.Close()
	if _, after := attach(t, files, nil); after.PID != before.PID || after.Term != term {
		t.Errorf("guard %d is followed by %+v", before.PID, after)
	}
	must(t, os.Mkdir(folder, 0o700))
	await.Until(t, "its lock and socket are back", func() bool {
		_, err := os.Stat(files.Socket())
		pid, _ := statedir.Holder(files.Lock())
		return err == nil && pid == before.PID
	})
}

func TestGuardStartsWithoutAStateFolder(t *testing.T) {
	files := newFiles(t)
	must(t, os.Remove(filepath.Dir(string(files))))
	if _, greeting := attach(t, files, nil); greeting.PID == 0 {
		t.Error("there is no guard")
	}
}

func TestMonitorRunsOnWithoutAGuardAndIsToldWhy(t *testing.T) {
	files := newFiles(t)
	// With its name taken and a file in place of the state folder, a guard ends at once.
	folder := filepath.Dir(string(files))
	must(t, os.Remove(folder))
	must(t, os.WriteFile(folder, nil, 0o600))
	name, err := unix.Socket(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	defer unix.Close(name)
	must(t, unix.Bind(name, &unix.SockaddrUnix{Name: abstractName(files).Name}))

	client, greeting := attach(t, files, nil)
	if news := awaitNews(t, client, func(News) bool { return true }); greeting.PID != 0 || !strings.Contains(news.Fault, "its guard cannot be started: it ended at once (exit status 1)") {
		t.Fatalf("the greeting is %+v, and the news %+v", greeting, news)
	}
	extend(client, 1, time.Hour)
	must(t, os.Remove(folder))
	must(t, os.Mkdir(folder, 0o700))
	awaitNews(t, client, func(n News) bool { return n.Attached != nil })
	if news := <-client.News(); news != (News{}) {
		t.Errorf("the news is %+v, want the end of the fault", news)
	}
	guarded, _ := newJob(t)
	protect(t, client, guarded)
}

func limitFiles(t *testing.T, pid int, soft, hard uint64) {
	must(t, unix.Prlimit(pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: soft, Max: hard}, nil))
}

func TestKillNeedsNoDescriptor(t *testing.T) {
	client, guard := attach(t, newFiles(t), nil)
	guarded, died := newJob(t)
	extend(client, 1, time.Hour)
	protect(t, client, guarded)
	limitFiles(t, guard.PID, 0, 0)
	extend(client, 1, 0)
	if _, killed := <-died; !killed {
		t.Error("the job ran to its end")
	}
}

func TestJobIsRefusedUntilItsKillCanBePrepared(t *testing.T) {
	client, guard := attach(t, newFiles(t), nil)
	guarded, _ := newJob(t)
	extend(client, 1, time.Hour)
	limitFiles(t, guard.PID, 0, 200)
	client.Order(monitor.GuardOrder{Protect: &guarded})
	if news := <-client.News(); news.Protected != nil || !strings.Contains(news.Fault, "too many open files") {
		t.Fatalf("the news is %+v", news)
	}
	limitFiles(t, guard.PID, 200, 200)
	extend(client, 1, time.Hour)
	if news := awaitNews(t, client, func(n News) bool { return n.Protected != nil }); news.Fault != "" {
		t.Errorf("the news is %+v", news)
	}
}

func TestTermThatEndedInTheQueueIsNotSent(t *testing.T) {
	files := newFiles(t)
	client := &Client{files: files}
	s, err := client.connect(t.Context())
	must(t, err)
	defer s.conn.Close()
	extend(client, 1, 0)
	present := extend(client, 1, time.Hour)
	if o, _, err := client.sendNext(s); err != nil || *o.Term != present {
		t.Errorf("it sent %+v, %v", o.Term, err)
	}
}

// An upgrade has taken the binary away for a moment.
func TestFailedRevivalIsRepeatedWithinTheLeaseAndForEver(t *testing.T) {
	r := reviver{log: zap.NewNop(), ended: make(chan struct{}, 1), command: &revive.Command{Path: filepath.Join(t.TempDir(), "absent")}}
	var attempts []time.Duration
	r.monitorLeft(0, time.Hour)
	for now := time.Duration(0); len(attempts) < 20; {
		if due := r.tend(now); r.running {
			attempts = append(attempts, now)
			<-r.ended
			r.attemptEnded(now)
		} else {
			now = due
		}
	}
	if got := fmt.Sprint(attempts[:7], attempts[19]-attempts[18]); got != "[100ms 300ms 700ms 1.5s 3.1s 5.1s 7.1s] 2s" {
		t.Errorf("the attempts came at %s", got)
	}
}

func TestMonitorIsRevivedUnlessItSaidGoodbye(t *testing.T) {
	for _, goodbye := range []bool{false, true} {
		t.Run(map[bool]string{false: "dies", true: "leaves"}[goodbye], func(t *testing.T) {
			files, dir := newFiles(t), t.TempDir()
			revived := func() bool { _, err := os.Stat(filepath.Join(dir, "revived")); return err == nil }
			client := &Client{files: files, revival: &revive.Command{Path: "/bin/sh", Args: []string{"sh", "-c", ">revived"}, Dir: dir}}
			r, err := client.connect(t.Context())
			must(t, err)
			if !goodbye {
				r.conn.Close()
				await.Until(t, "the monitor is started again", revived)
				return
			}
			exchange(t, r, order{Goodbye: true})
			r.conn.Close()
			await.Until(t, "the guard has left", func() bool { return !running(files) })
			if revived() {
				t.Error("the monitor was started again")
			}
		})
	}
}

func exchange(t *testing.T, r *session, o order) {
	must(t, send(r.conn, o, nil))
	_, _, err := r.next()
	must(t, err)
}

func TestGarbageDoesNotSaveAJob(t *testing.T) {
	files := newFiles(t)
	client, _ := attach(t, files, nil)
	guarded, died := newJob(t)
	extend(client, 1, time.Hour)
	protect(t, client, guarded)
	extend(client, 1, 500*time.Millisecond)
	client.Close()
	if conn, err := statedir.Dial(t.Context(), network, files.Socket()); err == nil { // unless the lease is over already
		defer conn.Close()
		_, _ = conn.Write([]byte("not an order"))
	}
	if _, killed := <-died; !killed {
		t.Error("the job ran to its end")
	}
}
