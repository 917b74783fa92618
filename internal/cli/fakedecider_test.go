package cli

import (
	"bytes"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/fakedaemon"
	"coppice/recovery"
)

// fakeDecider serves in the state folder of a new working directory.
func fakeDecider(t *testing.T, answer func(api.Request) api.Response) {
	inFolder(t)
	must(t, os.Mkdir("state", 0o700))
	fakedaemon.Serve(t, statedir.FilesOf("state", statedir.Decider, "h1"), answer)
}

func webIsUp(change func(*api.Status)) api.Response {
	status := api.NewStatus()
	status.Quorum, status.AsWanted, status.Index = true, true, 1
	status.Processes = []api.Process{{Node: api.Node{Name: "web", State: aggregate.Up, AsWanted: true}}}
	status.Hosts = []api.Host{{Name: "h1", State: aggregate.Up, Lease: api.LeaseHeld}}
	if change != nil {
		change(status)
	}
	return api.Response{Status: status}
}

func expect(t *testing.T, want int, line, phrase string) {
	t.Helper()
	if code, out, errOut := coppice(t, line); code != want || !strings.Contains(out+errOut, phrase) {
		t.Errorf("%s: exit code %d, want %d and %q\n%s%s", line, code, want, phrase, out, errOut)
	}
}

func TestStatusOutlastsAnEntryThatChangesNothing(t *testing.T) {
	var looks atomic.Int32
	fakeDecider(t, func(api.Request) api.Response {
		return webIsUp(func(s *api.Status) { s.AsWanted = looks.Add(1) > 1 })
	})
	expect(t, 0, "status", ": as wanted")
}

func TestWaitLooksOnceHoweverShortItsTimeout(t *testing.T) {
	var halted atomic.Bool
	fakeDecider(t, func(api.Request) api.Response {
		time.Sleep(20 * time.Millisecond) // longer than the timeouts
		return webIsUp(func(s *api.Status) { s.Halted = halted.Load() })
	})
	expect(t, 0, "wait --timeout 1ms", "everything is as wanted")
	halted.Store(true)
	expect(t, 1, "wait --timeout 0s", "shut down")
}

func TestWaitFindsANameThatWasJustDefined(t *testing.T) {
	var looks atomic.Int32
	fakeDecider(t, func(api.Request) api.Response {
		if looks.Add(1) == 1 {
			return api.Response{Error: &api.Error{Failure: api.NoSuchName}}
		}
		return webIsUp(nil)
	})
	expect(t, 0, "wait web", "web is as wanted")
}

type closedPipe struct{}

func (closedPipe) Write([]byte) (int, error) { return 0, syscall.EPIPE }

func TestFenceGoesByCodesAndNeedsNoReader(t *testing.T) {
	var code atomic.Value
	fakeDecider(t, func(request api.Request) api.Response {
		switch {
		case request.Op == api.OpStatus:
			return webIsUp(nil)
		case request.Op == api.OpEvents && request.After == 0:
			event := api.Event{Seq: 1, Index: 1, Kind: recovery.AboutHost, Name: "h1", Code: code.Load().(recovery.EventCode), Reason: "other words"}
			return api.Response{Events: []api.Event{event}}
		}
		return api.Response{Index: 1}
	})
	code.Store(recovery.HostFenceFailed)
	expect(t, 1, "fence h1", "h1 is not fenced: other words")
	code.Store(recovery.HostFenced)
	expect(t, 0, "fence h1", "h1 is fenced")
	var errOut bytes.Buffer
	if exit := run(t.Context(), []string{"fence", "h1"}, closedPipe{}, &errOut); exit != 0 {
		t.Errorf("without a reader: exit code %d: %s", exit, &errOut)
	}
}

func TestFenceOwnsUpToPinnedProcesses(t *testing.T) {
	var movable atomic.Bool
	fakeDecider(t, func(request api.Request) api.Response {
		if request.Op != api.OpStatus {
			return api.Response{Index: 1}
		}
		return webIsUp(func(s *api.Status) {
			s.Hosts[0].State, s.Hosts[0].Lease = aggregate.Crashed, api.LeaseFenced
			s.Processes[0].Host, s.Processes[0].State, s.Processes[0].Movable = "h1", aggregate.Unknown, movable.Load()
		})
	})
	expect(t, 0, "fence h1", "h1 is fenced; its pinned processes may still run")
	movable.Store(true)
	expect(t, 0, "fence h1", "h1 is fenced\n")
}

func TestJSONHoldsNothingThatATerminalActsOn(t *testing.T) {
	fakeDecider(t, func(api.Request) api.Response {
		return webIsUp(func(s *api.Status) { s.Processes[0].StatusText = "\x1b\x7f\u009b\u202eé" })
	})
	expect(t, 0, "status --json", `"\u001b\u007f\u009b\u202eé"`)
}
