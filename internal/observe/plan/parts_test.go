package plan

import (
	"slices"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

func TestStagesFollowPredecessorsAndBarriers(t *testing.T) {
	var log stepLog
	first := log.add(api.Step{Name: "db"}, nil)
	log.add(api.Step{Name: "web"}, log.add(api.Step{Name: "api"}, first))
	log.barrierAfter(log.add(api.Step{}, nil))
	log.add(api.Step{}, nil)
	log.barrier()
	last := log.add(api.Step{}, first)
	log.bulk = true
	log.add(api.Step{}, last)
	var got [][2]int
	for _, step := range log.steps {
		got = append(got, [2]int{step.Stage, step.After})
	}
	if want := [][2]int{{1, 0}, {2, 1}, {3, 2}, {1, 0}, {2, 0}, {4, 1}, {5, 0}}; !slices.Equal(got, want) || len(log.names()) != 3 {
		t.Errorf("stages and predecessors are %v, want %v; names %v", got, want, log.names())
	}
}

func TestLostHostsAreUnreachableAndCastNoVote(t *testing.T) {
	def, err := apptree.Parse("test", []byte("cluster.deciders = ['a', 'b', 'c']\n"+
		"host = { a.address = 'a', b.address = 'b', c.address = 'c' }\nprocess.p = { command = 'p', host = 'a' }"))
	if err != nil {
		t.Fatal(err)
	}
	c := cluster{planner: recovery.New(def, []recovery.Founder{{Name: "a"}, {Name: "b"}, {Name: "c"}}), lost: map[apptree.HostName]bool{}}
	c.apply(recovery.Entry{Hosts: []recovery.HostView{c.healthy("a"), c.healthy("b"), c.healthy("c")}})
	if entry, err := c.lose([]apptree.HostName{"a", "a"}); err != nil || len(entry.Hosts) != 1 || c.reachable("a") || !c.reachable("b") || !c.keepsQuorum() {
		t.Fatalf("after one loss: %+v, %v", entry, err)
	}
	if crashes, err := c.crashesOf("p"); err != nil || len(crashes) != 0 {
		t.Errorf("a lost host reports %v, %v", crashes, err)
	}
	if _, err := c.lose([]apptree.HostName{"b"}); err != nil || c.keepsQuorum() {
		t.Errorf("one decider of three has a quorum: %v", err)
	}
}
