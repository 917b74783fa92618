package commands_test

import (
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/commands"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
	"coppice/recovery"
)

var reload = recovery.Command{ID: "1", Verb: recovery.Reload, Name: "db"}

func TestReloadWaitsForDecidersAndTheMonitorToKnowIt(t *testing.T) {
	p, q := newQueue(t)
	p.Apply(recovery.Entry{Processes: testdecider.DB(aggregate.Up), Rules: recovery.SickHostRules})
	testdecider.WantText(t, "refusal", q.Submit(reload).Message, "not every decider")
	p.Apply(recovery.Entry{Rules: recovery.ServiceRules})
	host := p.Cluster.State().Processes["db"].Host
	p.Report(host, func(r *wire.Report) { r.Monitor.Rules = recovery.SickHostRules })
	testdecider.WantText(t, "refusal", q.Submit(reload).Message, "older release")
	source := p.Cluster.Definition().Source + "\n[process.new]\ncommand = 'x'\nhost = 'h1'\nreload_signal = 'HUP'\n"
	testdecider.WantText(t, "refusal of a key", q.Submit(recovery.Command{ID: "2", Verb: recovery.Define, Source: source}).Message, "does not know")
	p.Report(host, nil)
	testdecider.Want(t, "refusal after the upgrade", q.Submit(reload), nil)
}

func TestOrderIsForTheIncarnationAndMonitorOfItsEntry(t *testing.T) {
	p, _ := newQueue(t)
	p.Apply(recovery.Entry{Processes: testdecider.DB(aggregate.Up), Rules: recovery.ServiceRules})
	address := func() (api.ProcessOrder, *api.Response) { return commands.Address(p.Cluster.Planner(), reload, "db") }
	_, answer := address()
	testdecider.Want(t, "before it is logged", answer.Error.Failure, api.Unreachable)

	p.Apply(recovery.Entry{Commands: []recovery.Command{reload}})
	order, answer := address()
	testdecider.Want(t, "answer", answer, nil)
	db := p.Cluster.State().Processes["db"]
	testdecider.Want(t, "incarnation", order.Incarnation, db.Incarnation)

	run := recovery.MonitorRun{Boot: testdecider.Run.Boot + 1, ID: order.Run + 1}
	p.Apply(recovery.Entry{Hosts: []recovery.HostView{{Name: db.Host, State: aggregate.Up, Lease: recovery.LeaseView{Holds: 1}, Run: run}}})
	_, answer = address()
	testdecider.Want(t, "under the next monitor", answer.Delivery.Reason, api.MonitorRestarted)

	crash := testdecider.DB(aggregate.Crashed)
	crash[0].Gone = true
	p.Apply(recovery.Entry{Processes: crash})
	p.Apply(recovery.Entry{Time: p.Cluster.State().Time + time.Second, Commands: []recovery.Command{{ID: "2", Verb: recovery.Clear, Name: "db"}}})
	_, answer = address()
	testdecider.WantText(t, "for the next incarnation", answer.Delivery.Reason, "started anew")
}
