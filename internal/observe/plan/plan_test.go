package plan_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/observe/plan"
	"coppice/recovery"
)

const shop = `cluster.deciders = ["h0", "h1", "h2"]
host.h0.address = "h0"
host.h1.address = "h1"
host.h2 = { address = "h2", fence = { agent = "fence_dummy" } }
host.h3.address = "h3"
app.shop = { members = ["db", "front"] }
app.front = { members = ["web1", "web2"], order = "parallel", critical = [] }
process.db = { command = "db", hosts = ["h2", "h3"] }
process.web1 = { command = "web", host = "h1" }
process.web2 = { command = "web", host = "h3" }
process.mail = { command = "mail", host = "h1" }
`

func parse(source string) *apptree.Definition { return must(apptree.Parse("test", []byte(source))) }

func summary(p *api.Plan) string {
	var words []string
	for _, step := range p.Steps {
		words = append(words, strings.Join(strings.Fields(fmt.Sprint(step.Stage, " ", step.Action, " ", step.Name, " ", step.Host)), " "))
	}
	for _, left := range p.Blocked {
		words = append(words, fmt.Sprintf("%s left %s", left.Name, left.State))
	}
	return fmt.Sprintf("%s; untouched %v", strings.Join(words, ", "), p.Untouched)
}

func TestStages(t *testing.T) {
	for _, c := range []struct {
		suppose api.Supposition
		want    string
	}{
		{api.Supposition{}, "1 start db h2, 1 start mail h1, 2 start web1 h1, 2 start web2 h3; untouched []"},
		{api.Supposition{Crash: []apptree.Name{"web1"}}, "1 start web1 h1; untouched [db web2 mail]"},
		{api.Supposition{Crash: []apptree.Name{"front"}}, "1 start web1 h1, 1 start web2 h3; untouched [db mail]"},
		{api.Supposition{Lose: []apptree.HostName{"h2"}},
			"1 revoke h2, 2 stop web2 h3, 2 stop web1 h1, 3 wait h2, 4 fence h2, 5 start db h3, 6 start web1 h1, 6 start web2 h3; untouched [mail]"},
		{api.Supposition{Lose: []apptree.HostName{"h3"}}, "web2 left unknown; untouched [db web1 mail]"},
		// With two of three deciders gone, leases end and nothing is decided.
		{api.Supposition{Lose: []apptree.HostName{"h0", "h1"}}, "1 stop db h2, db left down, web1 left unknown, mail left unknown; untouched [web2]"},
	} {
		if got := summary(must(plan.Offline(t.Context(), parse(shop), c.suppose))); got != c.want {
			t.Errorf("%+v:\n got %s\nwant %s", c.suppose, got, c.want)
		}
	}
}

func TestNewDefinition(t *testing.T) {
	alone := strings.Replace(shop, `["h0", "h1", "h2"]`, `["h0"]`, 1)
	w := newWorld(t, parse(alone), rand.New(rand.NewPCG(1, 1)))
	live := func(source string) *api.Plan {
		return must(plan.Live(t.Context(), plan.Take(w.planner, w.now), api.Supposition{Source: source}))
	}
	changed := strings.Replace(shop, `"mail", host = "h1" }`, `"mail", host = "h4" }`, 1) + `host.h4.address = "h4"`
	want := "1 vote h1, 1 vote h4, 2 add-decider h1, 3 add-decider h2, 4 stop mail h1, 5 switch, 6 start mail h4; untouched [db web1 web2]"
	if got := summary(live(changed)); got != want {
		t.Errorf("got %s\nwant %s", got, want)
	}
	both := must(plan.Live(t.Context(), plan.Take(w.planner, w.now), api.Supposition{Source: changed, Crash: []apptree.Name{"web1"}}))
	if got := summary(both); !strings.Contains(got, "6 start mail h4, 7 start web1 h1;") {
		t.Errorf("a crash after the change: %s", got)
	}
	w.injectFaults(api.Supposition{Lose: []apptree.HostName{"h1"}})
	if p := live(changed); !strings.Contains(p.Refusal, "host h1 is unreachable") || len(p.Steps) > 0 {
		t.Errorf("a change to a process on a lost host: %+v", p)
	}
	if p := live(alone + `process.new = { command = "new", host = "h1" }`); !strings.Contains(p.Refusal, "h1 is not heard") || len(p.Steps) > 0 {
		t.Errorf("a new process on a lost host: %+v", p)
	}
}

func TestAPausedProcessEndsWithItsLease(t *testing.T) {
	w := newWorld(t, parse(strings.Replace(shop, `fence = { agent = "fence_dummy" }`, `watchdog = "/dev/watchdog"`, 1)), rand.New(rand.NewPCG(1, 1)))
	w.apply(recovery.Entry{Commands: []recovery.Command{{ID: "pause", Verb: recovery.Pause, Name: "db"}}})
	w.apply(recovery.Entry{Hosts: []recovery.HostView{{Name: "h2", State: aggregate.Up, Lease: recovery.LeaseView{Lapsed: 1}}}})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	got := summary(must(plan.Live(ctx, plan.Take(w.planner, w.now), api.Supposition{})))
	if want := "1 stop db h2, db left crashed; untouched [web1 web2 mail]"; got != want {
		t.Errorf("got %s\nwant %s", got, want)
	}
}

func TestMistakes(t *testing.T) {
	def := parse(shop + `process.once = { command = "once", host = "h1", oneshot = true }`)
	for want, suppose := range map[string]api.Supposition{
		`did you mean "mail"`: {Crash: []apptree.Name{"mial"}},
		`did you mean "h1"`:   {Lose: []apptree.HostName{"h11"}},
		"write --lose h1":     {Crash: []apptree.Name{"h1"}},
		"write --crash db":    {Lose: []apptree.HostName{"db"}},
		"once does not run":   {Crash: []apptree.Name{"once"}},
	} {
		var refusal *api.Error
		if _, err := plan.Offline(t.Context(), def, suppose); !errors.As(err, &refusal) || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", suppose, err, want)
		}
	}
}

func wide(processes int) *apptree.Definition {
	var names []string
	var source strings.Builder
	for i := range processes {
		names = append(names, fmt.Sprint("p", i))
		fmt.Fprintf(&source, "process.p%d.command = 'p'\n", i)
	}
	return parse(source.String() + fmt.Sprintf("app.all = { members = %s, order = 'parallel' }", quoted(names)))
}

func TestLargePlanKeepsItsStages(t *testing.T) {
	p := must(plan.Offline(t.Context(), wide(1200), api.Supposition{Crash: []apptree.Name{"p0"}}))
	misplaced := func(step api.Step) bool {
		return step.Stage != map[api.Action]int{api.ActStop: 1, api.ActStart: 2}[step.Action]
	}
	if len(p.Steps) != 1199+1200 || slices.ContainsFunc(p.Steps, misplaced) {
		t.Errorf("%d steps, ending in %+v", len(p.Steps), p.Steps[len(p.Steps)-1])
	}
}

func TestPlanEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if p, err := plan.Offline(ctx, parse(shop), api.Supposition{}); err == nil {
		t.Errorf("got %+v", p)
	}
}

func BenchmarkCrashAmong1000(b *testing.B) {
	def := wide(1000)
	for b.Loop() {
		must(plan.Offline(b.Context(), def, api.Supposition{Crash: []apptree.Name{"p0"}}))
	}
}
