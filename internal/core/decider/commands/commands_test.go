package commands_test

import (
	"fmt"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/core/decider/commands"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
	"coppice/recovery"
)

var stop = recovery.Command{ID: "1", Verb: recovery.Stop, Name: "db"}

func newQueue(t *testing.T) (*testdecider.Parts, *commands.Queue) {
	p := testdecider.Founded(t)
	return p, commands.NewQueue(p.Clock, p.Cluster, p.Links, p.Peers, p.Voters, p.Rows)
}

func TestCommandIsRepeatedUntilItsReceiptAnswersIt(t *testing.T) {
	p, q := newQueue(t)
	testdecider.Want(t, "refusal", q.Submit(stop), nil)
	q.Repeat()
	testdecider.Want(t, "forwarded", len(p.Sent(wire.DeciderOn("h1"))), 2)
	testdecider.Want(t, "answers before", len(q.TakeAnswers()), 0)
	p.Apply(recovery.Entry{Commands: q.Next()})
	testdecider.Want(t, "proposed again", len(q.Next()), 0)
	testdecider.Want(t, "index", q.TakeAnswers()[0].Response.Index, p.Log.Index())

	p.Lose("h1", "h3")
	testdecider.Want(t, "refusal of a repeat without a quorum", q.Submit(stop), nil)
	testdecider.Want(t, "its index", q.TakeAnswers()[0].Response.Index, p.Log.Index())
	testdecider.Want(t, "a new command", q.Submit(recovery.Command{ID: "2"}).Failure, api.NoQuorum)
}

func TestCommandExpiresAndOnlyItsOwnDeciderAnswers(t *testing.T) {
	p, q := newQueue(t)
	q.Forwarded("h1", recovery.Command{ID: "2"})
	q.Repeat()
	testdecider.Want(t, "sent back", len(p.Sent(wire.DeciderOn("h1"))), 0)
	testdecider.Want(t, "refusal", q.Submit(stop), nil)
	p.Pass(10 * time.Second)
	answers := q.TakeAnswers()
	testdecider.Want(t, "answers", len(answers), 1)
	testdecider.Want(t, "failure", answers[0].Response.Error.Failure, api.Undecided)
	testdecider.Want(t, "left", q.Len(), 0)
}

func TestQueueIsBoundedAndAnEntryHasOneDefinition(t *testing.T) {
	_, q := newQueue(t)
	for i := range commands.MaxPending + 1 {
		q.Forwarded("h1", recovery.Command{ID: recovery.CommandID(fmt.Sprint("c", i)), Source: "x"})
	}
	testdecider.Want(t, "waiting", q.Len(), commands.MaxPending)
	testdecider.Want(t, "one more", q.Submit(stop).Failure, api.Refused)
	testdecider.Want(t, "in the next entry", len(q.Next()), 1)
}

func TestWhatCannotSucceedIsRefusedAtOnce(t *testing.T) {
	p, q := newQueue(t)
	p.Lose("h3")
	for why, command := range map[string]recovery.Command{
		"needs an id":           {},
		"nonesuch":              {ID: "1", Verb: recovery.Stop, Name: "nonesuch"},
		"h9":                    {ID: "1", Verb: recovery.Drain, Host: "h9"},
		"needs no re-admission": {ID: "1", Verb: recovery.Readmit, Host: "h1"},
	} {
		testdecider.WantText(t, "refusal", q.Submit(command).Message, why)
	}
	testdecider.Want(t, "waiting", q.Len(), 0)
}

func TestReadmissionNamesBothStores(t *testing.T) {
	p, q := newQueue(t)
	readmit := recovery.Command{ID: "1", Verb: recovery.Readmit, Host: "h3"}
	p.Hear("h3", func(v *wire.View) { v.Store = "new" })
	testdecider.WantText(t, "a store in use", q.Submit(readmit).Message, "move its store away")
	p.Hear("h3", func(v *wire.View) { v.Cluster, v.Store = "", "new" })
	testdecider.Want(t, "an empty one", q.Submit(readmit), nil)
	testdecider.Want(t, "new store", q.Next()[0].Store, "new")
	testdecider.Want(t, "old store", q.Next()[0].Replaces, "h3")
}
