package notify

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/environment"
	"coppice/internal/run/handoff"
	"coppice/internal/run/jobdir"
	"coppice/internal/run/unobserved"
)

func newJob(t *testing.T, spec *apptree.Process, told *[]job.Happening) Job {
	resolver := environment.NewResolver("h1", "/", func(*apptree.Process) environment.Additions { return environment.Additions{} })
	return Job{
		Spec: spec, Latest: func() *apptree.Process { return spec }, Closing: t.Context(), Stopping: t.Context(),
		Member:      func(int) (detector.Identity, error) { return detector.Identity{}, nil },
		Tell:        func(_ context.Context, event job.Event) { *told = append(*told, event.What) },
		Environment: resolver.Track(job.ID{}, spec), Handoff: handoff.Open(jobdir.Folder(t.TempDir())).Record("", zap.NewNop()),
		Unobserved: unobserved.New(job.ID{}, func(context.Context, job.Event) {}),
	}
}

func TestOnlyRootTheUserAndMembersMayNotify(t *testing.T) {
	member, outsider, otherUser := os.Getpid(), os.Getppid(), os.Geteuid()+1
	s := senders{environment: newJob(t, &apptree.Process{}, nil).Environment, member: func(pid int) (detector.Identity, error) {
		if pid != member {
			return detector.Identity{}, nil
		}
		return detector.Identify(pid)
	}}
	// The first round has to look the user up, as for an adopted job.
	for range 2 {
		for from, want := range map[detector.Sender]bool{
			{PID: outsider, UID: 0}:            true,
			{PID: outsider, UID: os.Geteuid()}: true,
			{PID: member, UID: otherUser}:      true,
			{PID: outsider, UID: otherUser}:    false,
			{PID: 0, UID: otherUser}:           false,
		} {
			if got, err := s.allowed(t.Context(), from); got != want || err != nil {
				t.Errorf("%+v: got %t, %v", from, got, err)
			}
		}
	}
}

func TestRepeatedNoticesAreDropped(t *testing.T) {
	var told []job.Happening
	of := newJob(t, &apptree.Process{Heartbeat: 100 * time.Hour}, &told)
	events := newTranslator(&of)
	for range 3 {
		events.translate(t.Context(), detector.Notice{Ready: true, Heartbeat: true, Extend: 100 * time.Hour})
	}
	events.translate(t.Context(), detector.Notice{HasPeriod: true, Period: 200 * time.Hour, Heartbeat: true})
	if want := []job.Happening{job.Heartbeat, job.Extended, job.Repaced, job.Heartbeat}; !slices.Equal(told, want) {
		t.Errorf("got %v; want %v", told, want)
	}
}

func TestANoticeStaysInTheKeptSocketForTheNextMonitor(t *testing.T) {
	of, kept := newJob(t, &apptree.Process{Ready: apptree.Ready{Kind: apptree.ReadyNotify}}, nil), map[job.ID]*os.File{}
	earlier := NewSockets(0, func(id job.ID, duplicate *os.File) { kept[id] = duplicate }, nil)
	earlier.folders.bases = []string{shortFolder(t)}
	socket, err := earlier.Open(t.Context(), of.ID, "a")
	if err != nil {
		t.Fatal(err)
	}
	conn, err := net.Dial("unixgram", socket.Address)
	if err == nil {
		defer conn.Close()
		_, err = conn.Write([]byte("READY=1"))
	}
	if err != nil {
		t.Fatal(err)
	}
	closed, cancel := context.WithCancel(t.Context())
	cancel()
	closing := newJob(t, of.Spec, nil)
	closing.Closing = closed
	first := NewListener(closing, socket)
	if err := first.take(closed, func(detector.Notice, detector.Identity) {}); !errors.Is(err, os.ErrClosed) {
		t.Fatalf("a closing listener goes on: %v", err)
	}
	first.Close()

	sockets := NewSockets(0, nil, kept)
	file := sockets.TakeKept(of.ID)
	defer file.Close()
	next := NewListener(of, sockets.Resume(of, socket.Address, file, func() bool { return true }))
	defer next.Close()
	if next.CatchUp(); !of.Handoff.State().Ready || sockets.TakeKept(of.ID) != nil {
		t.Errorf("the next monitor knows %+v", of.Handoff.State())
	}
}
