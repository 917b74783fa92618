package why

import (
	"fmt"
	"slices"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

func shop(t *testing.T) facts {
	def, err := apptree.Parse("test", []byte(`app.shop.members = ["db", "api"]
process.db.command = "db"
process.api.command = "api"
process.report = { command = "report", needs = ["api"] }
process.mail.command = "mail"`))
	if err != nil {
		t.Fatal(err)
	}
	planner := recovery.New(def, nil)
	planner.Apply(1, recovery.Entry{Hosts: []recovery.HostView{{Name: apptree.LocalHost, State: aggregate.Up}}})
	return factsOf(planner)
}

func TestAStopPassesToMembersAndDependants(t *testing.T) {
	def, paths := shop(t).def, StopPaths{}
	want := []string{"api is part of shop, so it had to stop with it.", "report needs api, so it had to stop too."}
	if got := pathLines(paths.path(def.Node("shop"), def.Node("report"))); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	if path := paths.path(def.Node("shop"), def.Node("mail")); path != nil {
		t.Error("the stop reached a process that has nothing to do with it")
	}
}

func TestWaitChainEndsAtWhatIsStarting(t *testing.T) {
	f := shop(t)
	waits, last, hosts := waitChain(f, f.def.Node("api"))
	if len(waits) != 1 || waits[0].Because != "api starts in shop after db" || last.Name != "db" || hosts != nil {
		t.Errorf("got %+v, ending at %s and %v", waits, last.Name, hosts)
	}
}

func TestStoryTellsEachEventOnceAndInOrder(t *testing.T) {
	s := newStory(shop(t))
	s.skip = map[uint64]bool{3: true}
	for _, seq := range []uint64{2, 3, 1, 2} {
		s.tell(recovery.Event{Seq: seq}, fmt.Sprint("event ", seq), "because")
	}
	if got, want := s.sentences(), []api.Sentence{{Text: "event 1"}, {Text: "because"}, {Text: "event 2"}, {Text: "because"}}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestAdviceIsGivenOnceAndOnlyForWhatExists(t *testing.T) {
	a := advice{facts: shop(t)}
	a.onProcess(a.facts.def.Node("db"))
	a.readLogs("db")
	a.readLogs("removed")
	if a.confirmOff(apptree.LocalHost); !slices.Equal(a.lines, []string{"`coppice logs db` shows what it printed."}) {
		t.Errorf("got %q", a.lines)
	}
}
