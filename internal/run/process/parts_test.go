package process

import (
	"context"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/handoff"
	"coppice/internal/run/jobdir"
	"coppice/internal/run/unobserved"
	"coppice/internal/sys/shortage"
	"coppice/internal/testing/await"
)

func TestNoReleaseCountsAfterAnOrderToStop(t *testing.T) {
	for name, stop := range map[string]func(*Orders){"terminate": func(o *Orders) { o.Terminate(false) }, "kill": (*Orders).Kill} {
		o := newOrders(t.Context(), &apptree.Process{})
		stop(o)
		stop(o)
		if o.Release(); len(o.releases()) > 0 || !o.ToStop() || (o.Killed().Err() != nil) != (name == "kill") {
			t.Errorf("%s: %d releases, to stop: %t, killed: %v", name, len(o.releases()), o.ToStop(), o.Killed().Err())
		}
	}
}

func TestClosingStopsTheWaitsOfAJobAndDoesNotKillIt(t *testing.T) {
	closing, cancel := context.WithCancel(t.Context())
	o := newOrders(closing, &apptree.Process{})
	if cancel(); !o.ToStop() || o.Killed().Err() != nil || len(o.terminations()) > 0 {
		t.Errorf("to stop: %t, killed: %v, %d terminations", o.ToStop(), o.Killed().Err(), len(o.terminations()))
	}
}

func TestOnlyTheNewestAmendmentCounts(t *testing.T) {
	o, newest := newOrders(t.Context(), &apptree.Process{}), &apptree.Process{}
	o.Amend(&apptree.Process{})
	if o.Amend(newest); o.Latest() != newest || len(o.amendments()) != 1 {
		t.Errorf("%d amendments wait, and the newest is in force: %t", len(o.amendments()), o.Latest() == newest)
	}
}

func recordEvents(t *testing.T, spec apptree.Process) (*Events, *handoff.Record, *[]job.Event) {
	var sent []job.Event
	record := handoff.Open(jobdir.Folder(t.TempDir())).Record("", zap.NewNop())
	return newEvents(t.Context(), job.ID{Name: "app"}, &spec, record, func(_ context.Context, e job.Event) { sent = append(sent, e) }), record, &sent
}

func TestReadyIsSentOnceAndOnlyWhenTheMainProcessIsSettled(t *testing.T) {
	events, record, sent := recordEvents(t, apptree.Process{Ready: apptree.Ready{Kind: apptree.ReadyFile}})
	unsettled := true
	events.DelayReadyWhile(func() bool { return unsettled })
	if events.Emit(job.Event{What: job.Ready}); len(*sent) > 0 || !events.ReadyDelayed() || record.State().Ready {
		t.Fatalf("sent %+v", *sent)
	}
	unsettled = false
	events.Emit(job.Event{What: job.Ready})
	events.Emit(job.Event{What: job.Ready})
	if !slices.Equal(*sent, []job.Event{{What: job.Ready, ID: job.ID{Name: "app"}}}) || events.ReadyDelayed() || !record.State().Ready {
		t.Errorf("sent %+v, and handed off %+v", *sent, record.State())
	}
}

func TestAOneshotSendsNoReady(t *testing.T) {
	events, _, sent := recordEvents(t, apptree.Process{Oneshot: true})
	if events.Emit(job.Event{What: job.Ready}); len(*sent) > 0 || events.Ready() {
		t.Errorf("sent %+v", *sent)
	}
}

func TestOnlyAChangeOfWhatAStartLacksIsSent(t *testing.T) {
	events, _, sent := recordEvents(t, apptree.Process{})
	for _, lack := range []shortage.Lack{"", shortage.Tasks, shortage.Tasks, "", ""} {
		events.StartLacks(lack)
	}
	if got := *sent; len(got) != 2 || got[0].Detail != string(shortage.Tasks) || got[1].Detail != "" {
		t.Errorf("sent %+v", got)
	}
}

// sleeper starts a process in a session of its own.
func sleeper(t *testing.T) detector.Identity {
	cmd := exec.Command("sleep", "600")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have been reaped
		_ = cmd.Wait()
	})
	id, err := detector.Identify(cmd.Process.Pid)
	if err != nil {
		t.Fatal(err)
	}
	return id
}

func watch(t *testing.T, main detector.Identity) *Processes {
	p := newProcesses(t.Context(), zap.NewNop(), unobserved.New(job.ID{}, func(context.Context, job.Event) {}))
	p.set(job.Handle{Main: main}, nil)
	p.openMain()
	t.Cleanup(p.closeMain)
	return p
}

func TestHandleMembersAndMainProcessMoveTogether(t *testing.T) {
	first, second := sleeper(t), sleeper(t)
	p, gone := watch(t, first), second
	gone.StartTicks--
	if p.follow(first) || p.follow(gone) || p.Handle() != (job.Handle{Main: first}) {
		t.Fatalf("it has moved to %+v", p.Handle())
	}
	if !p.follow(second) || p.Handle() != (job.Handle{Main: second, Since: first.StartTicks}) || p.MainEnded() {
		t.Fatalf("it has moved to %+v", p.Handle())
	}
	if member, err := p.Member(second.PID); member != second || err != nil {
		t.Errorf("the new main process is no member: %+v, %v", member, err)
	}
	if !p.dropMain() || p.dropMain() || p.Main() != nil || p.Handle().Main.Boot != first.Boot || p.Handle().Since != first.StartTicks {
		t.Errorf("without a main process it is %+v", p.Handle())
	}
}

func TestAKillReachesTheJobOnlyWhileTheStopperIsArmed(t *testing.T) {
	p := watch(t, sleeper(t))
	s, tell := newStopper(p, func() {}, zap.NewNop()), func(context.Context, job.Event) {}
	killed, kill := context.WithCancel(t.Context())
	s.arm(killed, tell)
	s.disarm()
	if kill(); p.mainEndsWithin(20 * time.Millisecond) {
		t.Fatal("it was killed after disarm")
	}
	s.arm(killed, tell)
	defer s.disarm()
	await.Until(t, "it is killed", p.Empty)
	s.SetObstacle("its address stays")
	if why := s.whyNotEnded(p.all()); why != "its address stays" {
		t.Errorf("the reason is %q", why)
	}
}
