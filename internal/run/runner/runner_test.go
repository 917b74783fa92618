package runner

import (
	"fmt"
	"strings"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/driver"
	"coppice/internal/run/host"
	"coppice/internal/run/sweep"
)

// fake is a driver that lists what it and its jobs are told.
type fake struct {
	driver.Driver
	name  string
	calls *[]string
	last  driver.Assignment
}

func (f *fake) note(call string) { *f.calls = append(*f.calls, f.name+" "+call) }

func (f *fake) Start(a driver.Assignment) driver.Job {
	f.last = a
	f.note("start")
	return f
}

func (f *fake) Adopt(a driver.Assignment, _ job.Handle, _ bool) driver.Job {
	f.note("adopt " + string(a.Spec.Name))
	return f
}

func (f *fake) Release()                  { f.note("release") }
func (f *fake) Terminate(restarting bool) { f.note(fmt.Sprint("terminate ", restarting)) }
func (f *fake) Kill()                     { f.note("kill") }

func (f *fake) Leftovers(_ driver.Search, found []sweep.Leftover) ([]sweep.Leftover, error) {
	return append(found, sweep.Leftover{Leftover: job.Leftover{Where: f.name}}), nil
}

// able has the optional abilities too.
type able struct{ *fake }

func (a able) Start(assignment driver.Assignment) driver.Job {
	a.fake.Start(assignment)
	return a
}

func (a able) Amend(*apptree.Process)     { a.note("amend") }
func (a able) Follow(*apptree.Definition) { a.note("follow") }
func (a able) Close()                     { a.note("close") }

// newFakes returns a runner of the kinds "able" and, as the last, "plain".
func newFakes(t *testing.T) (r *Runner, plain *fake, expect func(string)) {
	var calls []string
	plain = &fake{name: "plain", calls: &calls}
	r, err := New(host.Config{Dir: t.TempDir(), NoCgroups: true}, driver.Kinds{
		{Name: "able", Owns: func(h job.Handle) bool { return h.Marker == "able" }, Open: func(*host.Host) driver.Driver { return able{&fake{name: "able", calls: &calls}} }},
		{Name: "plain", Owns: func(job.Handle) bool { return false }, Open: func(*host.Host) driver.Driver { return plain }},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(r.Close)
	return r, plain, func(want string) {
		t.Helper()
		if got := strings.Join(calls, ", "); got != want {
			t.Errorf("got %q; want %q", got, want)
		}
		calls = nil
	}
}

func TestOrdersReachTheirJobUntilItIsDone(t *testing.T) {
	r, plain, expect := newFakes(t)
	orderAll := func(name apptree.Name, kind apptree.Kind, verbs ...job.Verb) {
		for _, verb := range verbs {
			r.Do(job.Action{Verb: verb, ID: job.ID{Name: name}, Spec: &apptree.Process{Kind: kind}, Restarting: true})
		}
	}
	orderAll("a", "able", job.Kill, job.Prepare, job.Prepare, job.Release, job.Amend, job.Terminate, job.Kill)
	expect("able start, able release, able amend, able terminate true, able kill")
	orderAll("b", "unknown", job.Prepare, job.Amend, job.Kill)
	expect("plain start, plain kill")
	plain.last.Done()
	orderAll("b", "plain", job.Kill)
	expect("")
}

func TestAdoptionGoesByTheHandle(t *testing.T) {
	r, _, expect := newFakes(t)
	r.Do(job.Action{Verb: job.Adopt, ID: job.ID{Name: "a"}, Spec: &apptree.Process{Name: "a", Kind: "plain"}, Handle: job.Handle{Marker: "able"}})
	r.Do(job.Action{Verb: job.Adopt, ID: job.ID{Name: "b"}})
	expect("able adopt a, plain adopt b")
}

func TestOptionalAbilitiesAndClose(t *testing.T) {
	r, _, expect := newFakes(t)
	r.Follow(&apptree.Definition{})
	r.Close()
	r.Do(job.Action{Verb: job.Prepare, Spec: &apptree.Process{}})
	expect("able follow, able close")
}

func TestDriversAddLeftoversInTheirOrder(t *testing.T) {
	r, _, _ := newFakes(t)
	if found, err := r.Leftovers(nil, nil, nil); err != nil || len(found) != 2 || found[0].Where != "able" || found[1].Where != "plain" {
		t.Errorf("got %+v, %v", found, err)
	}
}
