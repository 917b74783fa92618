package client

import (
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/fakedaemon"
	"coppice/recovery"
)

// serve runs a fake decider, which is frozen if answer is nil.
func serve(t *testing.T, dir string, host apptree.HostName, answer func(api.Request) api.Response) {
	fakedaemon.Serve(t, statedir.FilesOf(dir, statedir.Decider, host), answer)
}

func statusAt(index uint64, quorum bool) api.Response {
	return api.Response{Status: &api.Status{Index: index, Quorum: quorum, Deciders: []api.Decider{
		{Name: "a", State: aggregate.Up}, {Name: "b", State: aggregate.Up}, {Name: "c", State: aggregate.Up},
	}}}
}

func TestQuorumCountsFirstAndThenTheIndex(t *testing.T) {
	dir := t.TempDir()
	serve(t, dir, "a", func(api.Request) api.Response { return statusAt(9, false) })
	serve(t, dir, "b", func(api.Request) api.Response { return statusAt(7, true) })
	serve(t, dir, "c", func(api.Request) api.Response { return statusAt(8, true) })
	serve(t, dir, "frozen", nil)
	cluster := Local(dir)
	defer cluster.Close()
	// A loaded machine may keep the best answer beyond the wait for it.
	for hits, limit := 0, time.Now().Add(time.Minute); hits < 20; cluster.Close() {
		began := time.Now()
		status, err := cluster.Status(t.Context(), "")
		if err != nil {
			t.Fatal(err)
		}
		if status.Index == 8 {
			hits++
		} else if time.Since(began) < fresherWait || began.After(limit) {
			t.Fatalf("got index %d, want 8", status.Index)
		}
	}
}

func TestUndecidedOrderIsRepeatedWithItsID(t *testing.T) {
	dir, ids := t.TempDir(), make(chan recovery.CommandID, 16)
	serve(t, dir, "frozen", nil)
	serve(t, dir, "a", func(request api.Request) api.Response {
		if request.Op == api.OpStatus {
			return statusAt(1, true)
		}
		if ids <- request.Command.ID; len(ids) < 3 {
			return api.Response{Error: &api.Error{Failure: api.Undecided}}
		}
		return api.Response{Index: 2}
	})
	cluster := Local(dir)
	defer cluster.Close()
	index, err := cluster.Order(t.Context(), recovery.Command{ID: "once", Verb: recovery.Stop})
	if index != 2 || err != nil || len(ids) < 3 {
		t.Fatalf("index %d and error %v after %d tries", index, err, len(ids))
	}
	for range 3 {
		if id := <-ids; id != boundID(recovery.Command{ID: "once", Verb: recovery.Stop}) {
			t.Errorf("a try had the id %q", id)
		}
	}
}

func TestNoOrderGoesToADeciderWithoutQuorum(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits out QuorumWait")
	}
	dir := t.TempDir()
	serve(t, dir, "a", func(request api.Request) api.Response {
		if request.Op != api.OpStatus {
			t.Errorf("it was sent a %s", request.Op)
		}
		return statusAt(1, false)
	})
	cluster := Local(dir)
	defer cluster.Close()
	_, err := cluster.Order(t.Context(), recovery.Command{ID: "x", Verb: recovery.Stop})
	if !api.IsFailure(err, api.NoQuorum) || !strings.Contains(err.Error(), "on one of their hosts") {
		t.Fatalf("got %v", err)
	}
}

func TestRefusalNamesTheDecidersThatHaveAQuorum(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits out QuorumWait")
	}
	dir := t.TempDir()
	serve(t, dir, "a", func(api.Request) api.Response { return statusAt(1, false) })
	fakedaemon.Serve(t, statedir.FilesOf(dir, statedir.Monitor, "a"), func(api.Request) api.Response { return statusAt(2, true) })
	cluster := Local(dir)
	defer cluster.Close()
	_, err := cluster.Order(t.Context(), recovery.Command{ID: "x", Verb: recovery.Readmit, Host: "a"})
	if !api.IsFailure(err, api.NoQuorum) || !strings.Contains(err.Error(), "give the command on b or c,") {
		t.Fatalf("got %v", err)
	}
}
