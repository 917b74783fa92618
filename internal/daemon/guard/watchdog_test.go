package guard

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/monitor"
	"coppice/internal/run/driver/registry"
	"coppice/internal/sys/clock"
)

// stuck is a job that cannot be ended, since its agent cannot be called.
var stuck = lease.GuardedJob{ID: job.ID{Name: "stuck"}, Epoch: 1, Handle: job.Handle{Agent: job.Agent{Plan: "unreadable"}}}

// newGuard returns a guard whose loop does not run.
func newGuard(t *testing.T) *guard {
	jobs, err := newGuardedJobs(zap.NewNop(), registry.Kinds)
	must(t, err)
	g := &guard{jobs: jobs, watchdog: feeder{log: zap.NewNop()}}
	t.Cleanup(func() {
		jobs.close()
		g.watchdog.release()
	})
	return g
}

func TestUnusableWatchdogProtectsNothing(t *testing.T) {
	client, _ := attach(t, newFiles(t), nil)
	guarded, _ := newJob(t)
	extend(client, 1, time.Hour)
	path := filepath.Join(t.TempDir(), "dog")
	client.Order(monitor.GuardOrder{Watchdog: &monitor.Watchdog{Path: path, Timeout: time.Second}})
	client.Order(monitor.GuardOrder{Protect: &guarded})
	client.Order(monitor.GuardOrder{Watchdog: &monitor.Watchdog{}})
	if news := awaitNews(t, client, func(News) bool { return true }); !strings.Contains(news.Fault, path) {
		t.Errorf("the first news is %+v, want the fault", news)
	}
	if news := awaitNews(t, client, func(News) bool { return true }); news != (News{}) {
		t.Errorf("the next news is %+v, want only the end of the fault", news)
	}
}

func TestWatchdogIsFedOnlyWhileAllowed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "dog")
	must(t, os.WriteFile(path, nil, 0o600))
	f := feeder{log: zap.NewNop()}
	began := clock.Now()
	f.configure(began, monitor.Watchdog{Path: path, Timeout: 4 * time.Second}, false)
	for _, step := range []struct {
		at      time.Duration
		mayFeed bool
		want    string
	}{
		{0, true, ".."},
		{time.Second / 2, true, ".."},
		{time.Second, true, "..."},
		{2 * time.Second, false, "..."},
		{time.Minute, false, "..."},
		{time.Minute, true, "...."},
	} {
		f.tend(began+step.at, step.mayFeed)
		if got, _ := os.ReadFile(path); string(got) != step.want {
			t.Fatalf("after %+v the stand-in holds %q", step, got)
		}
	}
	if released := f.release(); !released {
		t.Error("it cannot be released")
	}
	if got, _ := os.ReadFile(path); string(got) != "....V" {
		t.Errorf("released, the stand-in holds %q", got)
	}
}

// The countdown that an earlier guard left running must not start over.
func TestNewGuardDoesNotPutOffAReset(t *testing.T) {
	path := filepath.Join(t.TempDir(), "dog")
	must(t, os.WriteFile(path, nil, 0o600))
	g := newGuard(t)
	fed := func(at time.Duration) bool {
		g.watchdog.tend(at, g.jobs.mayFeed(at))
		got, _ := os.ReadFile(path)
		return len(got) > 0
	}
	began := clock.Now()
	for _, o := range []monitor.GuardOrder{
		{Term: &lease.Term{Epoch: 1, End: began}}, {Watchdog: &monitor.Watchdog{Path: path, Timeout: time.Second}}, {Protect: &stuck},
	} {
		if g.carryOut(order{GuardOrder: o, Version: 1}, nil); fed(began) {
			t.Fatalf("it was fed after %+v", o)
		}
	}
	if fed(began + time.Hour) {
		t.Fatal("it was fed while a job remains")
	}
	if g.jobs.forget(stuck.ID); !fed(began + time.Hour) {
		t.Error("it is not fed although nothing remains")
	}
}

func TestNewSettingsNeverStopTheCountdown(t *testing.T) {
	path := filepath.Join(t.TempDir(), "dog")
	must(t, os.WriteFile(path, nil, 0o600))
	g := newGuard(t)
	end := clock.Now() + time.Hour
	for _, step := range []struct {
		order monitor.GuardOrder
		want  string
	}{
		{monitor.GuardOrder{Term: &lease.Term{Epoch: 1, End: end}}, ""},
		{monitor.GuardOrder{Watchdog: &monitor.Watchdog{Path: path, Timeout: time.Second}}, "."},
		{monitor.GuardOrder{Protect: &stuck}, "."},
		{monitor.GuardOrder{Watchdog: &monitor.Watchdog{Path: path, Timeout: time.Minute}}, ".."},
		// The job is doomed from here on, though a lease holds.
		{monitor.GuardOrder{Term: &lease.Term{Epoch: 2, End: end}}, ".."},
		{monitor.GuardOrder{Watchdog: &monitor.Watchdog{}}, ".."},
	} {
		g.carryOut(order{GuardOrder: step.order, Version: 1}, nil)
		if got, _ := os.ReadFile(path); string(got) != step.want {
			t.Fatalf("after %+v the stand-in holds %q", step, got)
		}
	}
}

func TestWatchdogIsFedThroughAReprieveAndNoLonger(t *testing.T) {
	path := filepath.Join(t.TempDir(), "dog")
	must(t, os.WriteFile(path, nil, 0o600))
	g, slow, end := newGuard(t), stuck, clock.Now()
	slow.Reprieve = time.Hour
	for _, o := range []monitor.GuardOrder{
		{Term: &lease.Term{Epoch: 1, End: end + time.Hour}}, {Watchdog: &monitor.Watchdog{Path: path, Timeout: 40 * time.Minute}},
		{Protect: &slow}, {Term: &lease.Term{Epoch: 1, End: end}},
	} {
		g.carryOut(order{GuardOrder: o, Version: 1}, nil)
	}
	// The loop sleeps until whatever time it is told.
	for now := end + time.Minute; now < end+3*time.Hour; {
		now = g.tend(now)
	}
	// Once at the opening, and at minutes 1, 11, 21, 31, 41 and 51.
	if got, _ := os.ReadFile(path); string(got) != "......." {
		t.Errorf("the stand-in holds %q", got)
	}
}

func TestReprieveOfTheFirstJobDoesNotPutOffAResetForTheNext(t *testing.T) {
	path := filepath.Join(t.TempDir(), "dog")
	must(t, os.WriteFile(path, nil, 0o600))
	g, slow := newGuard(t), stuck
	slow.ID.Name, slow.Reprieve = "slow", time.Hour
	for _, o := range []monitor.GuardOrder{
		{Term: &lease.Term{Epoch: 1, End: clock.Now()}}, {Watchdog: &monitor.Watchdog{Path: path, Timeout: time.Second}}, {Protect: &slow}, {Protect: &stuck},
	} {
		g.carryOut(order{GuardOrder: o, Version: 1}, nil)
	}
	g.tend(clock.Now() + time.Minute)
	if got, _ := os.ReadFile(path); len(got) > 0 {
		t.Errorf("the stand-in holds %q", got)
	}
}

// The loop can hang in a watchdog's driver. Here it does not run at all.
func TestKillDoesNotWaitForTheLoop(t *testing.T) {
	g := newGuard(t)
	guarded, died := newJob(t)
	term := lease.Term{Epoch: 1, End: clock.Now() + 200*time.Millisecond}
	g.jobs.extend(term)
	g.jobs.protect(guarded)
	if at, killed := <-died; !killed || at < term.End {
		t.Errorf("killed: %t, at %s; the lease ended at %s", killed, at, term.End)
	}
}
