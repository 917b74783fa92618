package recovery_test

import (
	"slices"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

func watchedPlanner() *recovery.Planner {
	return recovery.New(must(apptree.Parse("test", []byte(`
		cluster.deciders = ["h1"]
		host = { h1.address = "h1", h2.address = "h2", h3.address = "h3" }
		process.web = { command = "web", host = "h1", check = [{ tcp = "{address}:80", observers = ["h2"] }] }`,
	))), []recovery.Founder{{Name: "h1", Store: "first"}})
}

func TestObserversWatchAProcessOnceItIsUp(t *testing.T) {
	p := watchedPlanner()
	p.Apply(1, recovery.Entry{Hosts: []recovery.HostView{{Name: "h1", State: aggregate.Up}}})
	want := recovery.Goal{Name: "web", Host: "h1", Incarnation: 1, Run: true}
	if got := p.GoalsFor("h2"); !slices.Equal(got, []recovery.Goal{want}) {
		t.Errorf("before it is up: %+v", got)
	}
	result := p.Apply(2, recovery.Entry{Processes: []recovery.Observation{{Name: "web", Host: "h1", Incarnation: 1, State: aggregate.Up}}})
	want.Seen, want.Watch, want.Ready = true, true, true
	for _, got := range [][]recovery.Goal{result.Goals, p.GoalsFor("h1"), p.GoalsFor("h2")} {
		if !slices.Equal(got, []recovery.Goal{want}) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	if audience := p.Audience(want); !slices.Equal(audience, []apptree.HostName{"h2", "h1"}) {
		t.Errorf("the audience is %v", audience)
	}
	if len(p.GoalsFor("h3")) > 0 || p.HasWork("h3") || !p.HasWork("h2") {
		t.Error("only h1 and h2 have anything to do")
	}
}

func TestOnlyADeciderIsReadmitted(t *testing.T) {
	p := watchedPlanner()
	p.Apply(1, recovery.Entry{Commands: []recovery.Command{
		{ID: "decider", Verb: recovery.Readmit, Host: "h1", Store: "second"},
		{ID: "other", Verb: recovery.Readmit, Host: "h2", Store: "third"},
	}})
	if store := p.State().Deciders["h1"].Store; store != "second" {
		t.Errorf("h1 has the store %q", store)
	}
	if receipt, _ := p.Receipt("other"); !strings.Contains(receipt.Refusal, "not a decider") {
		t.Errorf("h2: %+v", receipt)
	}
}

func TestRestoreRefusesAStateThatDoesNotFitItsDefinition(t *testing.T) {
	for name, damage := range map[string]func(*recovery.State){
		"source":  func(s *recovery.State) { s.Source = "[" },
		"next":    func(s *recovery.State) { s.Next = &recovery.Change{Source: "["} },
		"process": func(s *recovery.State) { s.Processes["web"] = nil },
		"host":    func(s *recovery.State) { s.Hosts["h2"] = nil },
		"history": func(s *recovery.State) { s.History = nil },
		"root":    func(s *recovery.State) { s.Recoveries[1] = &recovery.Recovery{Roots: []apptree.Name{"db"}} },
	} {
		state := watchedPlanner().State()
		damage(state)
		if _, err := recovery.Restore(state); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestWhatADefinitionChangesIsNotStartedOnlyToBeStopped(t *testing.T) {
	const source = "[cluster]\nsettle = \"0s\"\n[process.web]\ncommand = "
	planner := recovery.New(must(apptree.Parse("test", []byte(source+`"old"`))), []recovery.Founder{{Name: apptree.LocalHost}})
	planner.Apply(1, recovery.Entry{Hosts: []recovery.HostView{{Name: apptree.LocalHost, State: aggregate.Up}}})
	planner.Apply(2, recovery.Entry{Commands: []recovery.Command{{ID: "a", Verb: recovery.Define, Source: source + `"new"`}}})
	planner.Apply(3, recovery.Entry{
		Ballot:    &recovery.Ballot{Index: 2},
		Processes: []recovery.Observation{{Name: "web", Host: apptree.LocalHost, Incarnation: 1, State: aggregate.Crashed, Gone: true}},
	})
	if goal, _ := planner.Goal("web"); !goal.Run || goal.Incarnation != 2 || planner.State().DefinedAt != 3 {
		t.Errorf("the goal is %+v under the definition of index %d, want incarnation 2 to run under the new one", goal, planner.State().DefinedAt)
	}
}

func TestALateReadmissionDoesNotUndoANewerOne(t *testing.T) {
	planner := recovery.New(must(apptree.Parse("test", []byte("process.web.command = \"web\""))), []recovery.Founder{{Name: "h1", Store: "first"}})
	for i, store := range []recovery.StoreID{"third", "second"} {
		command := recovery.Command{ID: recovery.CommandID(store), Verb: recovery.Readmit, Host: "h1", Store: store, Replaces: "first"}
		planner.Apply(uint64(i+1), recovery.Entry{Commands: []recovery.Command{command}})
	}
	if receipt, _ := planner.Receipt("second"); planner.State().Deciders["h1"].Store != "third" || receipt.Refusal == "" {
		t.Errorf("the store is %q, and the late command got %+v", planner.State().Deciders["h1"].Store, receipt)
	}
}
