package drivertest

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/monitor"
	"coppice/internal/daemon/guard"
	"coppice/internal/run/detail"
	"coppice/internal/run/driver"
	"coppice/internal/run/driver/registry"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
)

// TestMain lets a guard.Client start this binary as its guard.
func TestMain(m *testing.M) {
	if os.Args[0] != guard.Argv0 {
		Main(m)
	} else if guard.Run(context.Background(), statedir.Files(os.Args[1]), registry.Kinds, zap.NewNop()) != nil {
		os.Exit(1)
	}
}

// duties is what package driver asks of every kind.
var duties = []struct {
	name string
	run  func(*trial)
}{
	{"verify", verifies}, {"failed start", reportsAFailedStart}, {"release", runsOnlyWhenReleased}, {"stop before release", stopsBeforeRelease},
	{"close before release", endsUnreleasedJobsOnClose}, {"crash", reportsACrashOnce}, {"terminate", terminates}, {"kill", kills},
	{"adopt", adopts}, {"adopt the dead", adoptsWhatDiedMeanwhile}, {"adopt after a boot", adoptsAJobOfAnEarlierBoot},
	{"destroy", isDestroyedByTheGuard}, {"destroy before release", cannotBeReleasedOnceDestroyed},
	{"leftovers", findsAndEndsLeftovers}, {"logs", readsItsLog}, {"unknown jobs", ignoresUnknownJobs},
	{"reload", reloads}, {"signal", takesASignal},
}

func TestEveryKindHasAFixture(t *testing.T) {
	for _, kind := range registry.Kinds {
		if fixtures[kind.Name].make == nil {
			t.Errorf("the kind %q is registered; add it to fixtures", kind.Name)
		}
	}
}

func TestConformance(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds, and needs test hosts")
	for _, kind := range registry.Kinds {
		t.Run(string(kind.Name), func(t *testing.T) {
			f := fixtures[kind.Name]
			if f.make == nil {
				t.Fatal("it has no fixture")
			}
			if f.enter != nil && !f.enter(t) {
				return
			}
			modes := []string{"process-tree"}
			if kind.Forked {
				modes = append(modes, "cgroup")
			}
			for _, mode := range modes {
				for _, duty := range duties {
					t.Run(mode+"/"+duty.name, func(t *testing.T) {
						r := NewRunner(t, mode)
						c := &trial{Runner: r, subject: f.make(r), kind: kind}
						if duty.run(c); c.runs() {
							t.Error("it is left running")
						}
					})
				}
			}
		})
	}
}

// trial is one subject under one runner.
type trial struct {
	*Runner
	subject
	kind *driver.Kind
	// id is that of the last job, and handle the last that was reported for it.
	id     job.ID
	handle job.Handle
}

// expect skips the events that a driver may send at any time, and fails unless the next is of this kind.
func (c *trial) expect(what job.Happening) job.Event {
	c.Helper()
	for {
		event := c.Next(c.id)
		if event.What == job.Prepared || event.What == job.Moved {
			if c.handle = event.Handle; registry.Kinds.OfHandle(c.handle) != c.kind {
				c.Fatalf("the handle %+v is taken for another kind's", c.handle)
			}
		}
		switch event.What {
		case what:
			return event
		case job.Started, job.Moved, job.Said, job.StartBlocked, job.Unobserved:
		default:
			c.Fatalf("got %+v; want happening %d", event, what)
		}
	}
}

func (c *trial) prepare() {
	c.Helper()
	c.id = c.Begin(c.spec)
	c.expect(job.Prepared)
}

func (c *trial) start() {
	c.Helper()
	c.prepare()
	c.Order(job.Release, c.id)
	c.expect(job.Ready)
	await.Until(c, "it is at work", c.runs)
}

func (c *trial) adopt() {
	c.Do(job.Action{Verb: job.Adopt, ID: c.id, Spec: c.spec, Handle: c.handle, WasReady: true})
}

// expectEnd answers Exited with Terminate, as a monitor does. It then expects one
// Empty, that this is true, and nothing more.
func (c *trial) expectEnd() job.Event {
	c.Helper()
	exited := c.expect(job.Exited)
	c.Order(job.Terminate, c.id)
	if c.expect(job.Empty); c.runs() {
		c.Fatal("it is empty, but still at work")
	}
	c.Order(job.Kill, c.id)
	c.ExpectQuiet(c.id)
	return exited
}

// expectFailure is expectEnd for a job that nobody has told to stop.
func (c *trial) expectFailure(phrases ...string) {
	c.Helper()
	exited := c.expectEnd()
	if MustContain(c, exited.Detail, phrases...); exited.OK || exited.Detail == "" {
		c.Errorf("got %+v; want a failure with its reason", exited)
	}
}

// startAnyhow releases a job unless it has failed already, and returns its first event that is no remark.
func (c *trial) startAnyhow(spec *apptree.Process) job.Event {
	for c.id = c.Begin(spec); ; {
		switch event := c.Next(c.id); event.What {
		case job.Prepared:
			c.Order(job.Release, c.id)
		case job.Ready, job.Exited:
			return event
		}
	}
}

// kill ends the job, whatever it has reported so far.
func (c *trial) kill() {
	c.Order(job.Kill, c.id)
	for c.Next(c.id).What != job.Empty {
	}
}

// endLease gives the handle to a real guard, ends its lease, and waits for the guard to
// exit. It does so only once it has verified that nothing of the job is left.
func (c *trial) endLease() {
	c.Helper()
	files := statedir.FilesOf(c.TempDir(), statedir.Guard, "h1")
	client, greeting, err := guard.Attach(c.Context(), files, nil, zap.NewNop())
	Must(c, err)
	guardProcess, err := detector.Identify(greeting.PID)
	Must(c, err)
	c.Cleanup(func() {
		if Running(guardProcess) {
			_ = syscall.Kill(guardProcess.PID, syscall.SIGKILL) // it may be leaving
		}
	})
	closeClient := sync.OnceFunc(client.Close)
	defer closeClient()
	client.Order(monitor.GuardOrder{Term: &lease.Term{Epoch: 1, End: clock.Now() + time.Hour}})
	client.Order(monitor.GuardOrder{Protect: &lease.GuardedJob{ID: c.id, Epoch: 1, Handle: c.handle}})
	select {
	case news := <-client.News():
		if news.Protected == nil {
			c.Fatalf("the guard has not taken the job: %+v", news)
		}
	case <-time.After(Patience):
		c.Fatal("the guard does not answer")
	}
	client.Order(monitor.GuardOrder{Term: &lease.Term{Epoch: 2, End: clock.Now() + time.Hour}})
	client.SayGoodbye()
	closeClient()
	await.Until(c, "the guard has ended the job and exited", func() bool { return !Running(guardProcess) })
}

func verifies(c *trial) {
	for _, lenient := range []bool{false, true} {
		Must(c, c.Verify(c.Context(), c.spec, lenient))
	}
	if err := c.Verify(c.Context(), c.broken, false); c.brokenPassesVote {
		Must(c, err)
	} else {
		MustContain(c, fmt.Sprint(err), c.cause)
	}
}

func reportsAFailedStart(c *trial) {
	exited := c.startAnyhow(c.broken)
	if MustContain(c, exited.Detail, c.cause); exited.What != job.Exited || exited.OK {
		c.Errorf("got %+v", exited)
	}
	c.expect(job.Empty)
}

func runsOnlyWhenReleased(c *trial) {
	c.prepare()
	if c.ExpectQuiet(c.id); c.runs() {
		c.Fatal("it runs before its release")
	}
	c.Order(job.Release, c.id)
	c.Order(job.Release, c.id)
	if registry.Kinds.ReadyAtExec(c.spec) {
		c.Expect(c.id, job.Ready)
	} else {
		c.Expect(c.id, job.Started)
		c.expect(job.Ready)
	}
	await.Until(c, "it is at work", c.runs)
	c.kill()
}

func stopsBeforeRelease(c *trial) {
	for _, verb := range []job.Verb{job.Terminate, job.Kill} {
		c.prepare()
		c.Order(verb, c.id)
		c.Order(job.Release, c.id)
		c.expectFailure(detail.StoppedEarly)
	}
}

func endsUnreleasedJobsOnClose(c *trial) {
	c.prepare()
	c.Reopen()
	c.Do(job.Action{Verb: job.Adopt, ID: c.id, Spec: c.spec, Handle: c.handle})
	c.Order(job.Release, c.id)
	c.expectFailure()
}

func reportsACrashOnce(c *trial) {
	c.start()
	c.crash(c.handle)
	c.expectFailure()
	c.start() // nothing of the first is in the way
	c.kill()
}

func terminates(c *trial) {
	c.start()
	c.Order(job.Terminate, c.id)
	c.expectEnd()
}

func kills(c *trial) {
	c.start()
	c.Order(job.Kill, c.id)
	c.expectEnd()
}

func adopts(c *trial) {
	c.start()
	if c.Reopen(); !c.runs() {
		c.Fatal("it has not outlived its runner")
	}
	c.adopt()
	if c.Expect(c.id, job.Ready); !c.runs() {
		c.Fatal("it has not outlived its adoption")
	}
	c.crash(c.handle)
	c.expectFailure()

	// A job that has left the definition is adopted without one.
	c.start()
	c.Reopen()
	c.Do(job.Action{Verb: job.Adopt, ID: c.id, Handle: c.handle, WasReady: true})
	c.Expect(c.id, job.Ready)
	c.Order(job.Terminate, c.id)
	c.expectEnd()
}

func adoptsWhatDiedMeanwhile(c *trial) {
	c.start()
	c.Close()
	c.crash(c.handle)
	await.Until(c, "its main process has ended", func() bool { return !Running(c.handle.Main) })
	c.Open(c.Config)
	c.adopt()
	// A driver that has to ask something else may first repeat what it was told.
	event := c.Next(c.id)
	for event.What != job.Exited {
		event = c.Next(c.id)
	}
	c.Order(job.Terminate, c.id)
	if c.expect(job.Empty); event.OK || event.Detail == "" {
		c.Errorf("got %+v; want a failure with its reason", event)
	}
}

func adoptsAJobOfAnEarlierBoot(c *trial) {
	c.start()
	c.kill()
	c.handle.Main.Boot = "another"
	c.adopt()
	c.expectFailure(detail.HostRestarted)
}

func isDestroyedByTheGuard(c *trial) {
	c.start()
	c.Close()
	if c.endLease(); c.runs() {
		c.Fatal("it has outlived its lease")
	}
	Must(c, Destroy(c.Context(), c.handle)) // that may be repeated
}

// The monitor has checked its lease, stands still while the guard acts, and goes on.
func cannotBeReleasedOnceDestroyed(c *trial) {
	c.prepare()
	c.endLease()
	c.Order(job.Release, c.id)
	c.expectFailure()
}

func findsAndEndsLeftovers(c *trial) {
	def := &apptree.Definition{Processes: map[apptree.Name]*apptree.Process{c.spec.Name: c.spec}}
	find := func(recorded ...job.Recorded) []job.Leftover {
		found, err := c.Leftovers(recorded, []job.ID{c.id}, def)
		Must(c, err)
		return found
	}
	c.start()
	if found, err := c.Leftovers(nil, nil, def); len(found) > 0 || err != nil {
		c.Fatalf("a job of this runner is taken for a leftover: %+v, %v", found, err)
	}
	c.Reopen()
	if found := find(job.Recorded{ID: c.id, Handle: c.handle}); len(found) > 0 {
		c.Fatalf("a recorded job is taken for a leftover: %+v", found)
	}
	found := find()
	if len(found) != 1 || found[0].ID != c.id || found[0].Where == "" || !c.runs() {
		c.Fatalf("found %+v; at work: %t", found, c.runs())
	}
	if Must(c, found[0].End(c.Context())); c.runs() {
		c.Fatal("it has outlived its End")
	}
	if count, err := c.Sweep(c.Context()); count > 0 || err != nil {
		c.Errorf("%d are found again: %v", count, err)
	}
}

func readsItsLog(c *trial) {
	read := func(from driver.LogCursor) driver.LogPiece {
		piece, err := c.ReadLog(c.Context(), c.talker, driver.LogRequest{From: from, TailLines: -1, Limit: 64 << 10})
		Must(c, err)
		return piece
	}
	before := read(driver.LogCursor{})
	if len(before.Data) > 0 || before.More {
		c.Errorf("before its start it has the log %+v", before)
	}
	c.startAnyhow(c.talker)
	said := await.Value(c, "its words are in the log", func() driver.LogPiece { return read(before.Next) },
		func(piece driver.LogPiece) bool { return strings.Contains(string(piece.Data), c.words) })
	if again := read(said.Next); strings.Contains(string(again.Data), c.words) {
		c.Errorf("its words come again after the cursor: %q", again.Data)
	}
	c.kill()
}

func ignoresUnknownJobs(c *trial) {
	c.start()
	ended := c.id
	c.kill()
	c.start()
	for _, id := range []job.ID{ended, {Name: c.id.Name, Incarnation: 1000}, {Name: "other", Incarnation: c.id.Incarnation}} {
		for _, verb := range []job.Verb{job.Release, job.Amend, job.Unwatch, job.Terminate, job.Kill} {
			c.Do(job.Action{Verb: verb, ID: id, Spec: c.spec, Handle: c.handle})
		}
		c.ExpectQuiet(id)
	}
	if !c.runs() {
		c.Fatal("an order for another job has ended it")
	}
	c.kill()
}
