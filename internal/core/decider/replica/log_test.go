package replica_test

import (
	"slices"
	"testing"
	"time"

	"coppice/fscons"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
	"coppice/recovery"
)

// drain takes all that may take effect, and counts its messages and entries.
func drain(log *replica.Log) (messages, entries int) {
	for out, ok := log.NextDurable(); ok; out, ok = log.NextDurable() {
		messages, entries = messages+len(out.Send), entries+len(out.Decided)
	}
	return messages, entries
}

func TestNothingTakesEffectBeforeTheVoteIsDurable(t *testing.T) {
	p := testdecider.Founded(t)
	p.Log.Propose(recovery.Entry{Time: 1})
	p.Log.StoreOutput()
	p.Decide(recovery.Entry{Time: 2})
	messages, entries := drain(p.Log)
	testdecider.Want(t, "messages and entries before the write", messages+entries, 0)
	testdecider.Want(t, "caught up", p.Log.CaughtUp(), false)
	p.Write()
	messages, entries = drain(p.Log)
	testdecider.Want(t, "messages are sent", messages > 0, true)
	testdecider.Want(t, "entries", entries, 1)
}

func TestMessagesAreDroppedWhileTheDiskHangs(t *testing.T) {
	p := testdecider.Founded(t)
	before := p.Log.Index()
	p.Log.Propose(recovery.Entry{Time: 1})
	for range 2 * replica.MaxWaiting {
		p.Decide(recovery.Entry{})
	}
	testdecider.Want(t, "waiting", p.Log.Waiting(), replica.MaxWaiting)
	testdecider.Want(t, "entries taken", p.Log.Index()-before, replica.MaxWaiting)
	testdecider.Want(t, "dropped", p.Log.TakeDropped(), true)
	testdecider.Want(t, "dropped again", p.Log.TakeDropped(), false)
}

func TestClusterTimeFollowsTheDeciderThatStampedTheLastEntry(t *testing.T) {
	p := testdecider.Founded(t)
	p.Apply(recovery.Entry{Time: time.Minute})
	p.Pass(10 * time.Second)
	testdecider.Want(t, "by its own clock", p.Log.ClusterTime(), 70*time.Second)
	p.Apply(recovery.Entry{})
	testdecider.Want(t, "after an entry without a stamp", p.Log.ClusterTime(), 70*time.Second)
	p.Apply(recovery.Entry{Time: 61 * time.Second})
	testdecider.Want(t, "after a slower decider's stamp", p.Log.ClusterTime(), 61*time.Second)
}

func TestRestartReplaysTheStore(t *testing.T) {
	p := testdecider.Founded(t)
	p.Redefine(`"1s"`, `"2s"`)
	p.Write()
	def, err := replica.StoredDefinition(p.Disk)
	testdecider.Want(t, "error", err, nil)
	testdecider.Want(t, "stored lease", def.Cluster.Lease, 2*time.Second)

	contents, err := store.Read(p.Disk)
	testdecider.Want(t, "error", err, nil)
	again := testdecider.Unfounded(t)
	testdecider.Want(t, "error", again.Log.Resume(contents.Cluster, contents.Log), nil)
	testdecider.Want(t, "same state", slices.Equal(wire.Encode(again.Log.Snapshot()), wire.Encode(p.Log.Snapshot())), true)
}

func TestSnapshotThatCannotBeReadJoinsNothing(t *testing.T) {
	p := testdecider.Unfounded(t)
	testdecider.WantText(t, "error", p.Log.Join("c", fscons.Snapshot{Data: []byte("x")}), "cannot be read")
	testdecider.Want(t, "joined", p.Cluster.Joined(), false)
	testdecider.Want(t, "nothing is written", p.Store.Clean(), true)
}
