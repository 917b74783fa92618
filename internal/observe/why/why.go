// Package why explains the state of an application, a process or a host in
// plain sentences: how it came about, and what it waits for. It follows the
// planner's own records of causes, which outlast its events.
package why

import (
	"fmt"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// mostWaits bounds a chain of waits, and mostHosts the hosts at its end.
const (
	mostWaits = 12
	mostHosts = 5
)

type explainer struct {
	*recovery.Planner
	def   *apptree.Definition
	state *recovery.State
	all   []recovery.Description
	why   *api.Why
}

// Explain explains a name. An application or process goes before a host of the
// same name, which "host:NAME" picks. A name that is not defined is an *api.Error.
func Explain(planner *recovery.Planner, name string) (*api.Why, error) {
	e := &explainer{Planner: planner, def: planner.Definition(), state: planner.State(), all: planner.Describe(), why: &api.Why{
		Story: []api.Sentence{}, Waits: []api.Wait{}, RootCause: []api.Sentence{}, Advice: []string{}, Warnings: []string{},
	}}
	bare, onlyHost := strings.CutPrefix(name, "host:")
	host := apptree.HostName(bare)
	switch n := e.def.Node(apptree.Name(name)); {
	case n != nil:
		e.explainNode(n)
		if e.def.Hosts[host] != nil {
			e.why.Warnings = append(e.why.Warnings, fmt.Sprintf("a host has this name too; `coppice why host:%s` explains that", name))
		}
	case e.def.Hosts[host] != nil:
		e.explainHost(host)
	default:
		return nil, e.misnamed(bare, onlyHost)
	}
	return e.why, nil
}

func (e *explainer) misnamed(name string, onlyHost bool) error {
	var near []string
	if nearest, ok := e.def.Nearest(name); ok && !onlyHost {
		near = append(near, fmt.Sprintf("%q", nearest))
	}
	if nearest, ok := e.def.NearestHost(name); ok {
		near = append(near, fmt.Sprintf("%q", nearest))
	}
	remedy := "`coppice status` lists them"
	if len(near) > 0 {
		remedy = fmt.Sprintf("did you mean %s?", strings.Join(near, " or "))
	}
	return &api.Error{Failure: api.NoSuchName, Message: fmt.Sprintf("there is no application, process or host %q; %s", name, remedy)}
}

func (e *explainer) standing(n *apptree.Node) api.SubjectState {
	d := e.all[n.Position]
	s := api.SubjectState{Kind: "app", Name: string(n.Name), State: d.State, Since: api.WallTime(d.Since), Reason: d.Reason}
	if process := e.state.Processes[n.Name]; process != nil {
		s.Kind = "process"
		if process.Live() {
			s.Host = process.Host
		}
	}
	return s
}

func (e *explainer) hostStanding(name apptree.HostName) api.SubjectState {
	s := api.SubjectState{Kind: "host", Name: string(name), State: e.state.Hosts[name].State, Reason: e.HostReason(name)}
	trail := e.state.Trails[name]
	for i := len(trail) - 1; i >= 0 && (trail[i].Subject != recovery.AboutHost || trail[i].State == s.State); i-- {
		// A trail that begins with a command does not reach back to when the host came up.
		if trail[i].Subject == recovery.AboutHost && (s.State != aggregate.Up || trail[i].Reason == "" || i > 0 && trail[i-1].State == aggregate.Crashed) {
			s.Since = api.WallTime(trail[i].Wall)
		}
	}
	return s
}

func (e *explainer) explainNode(n *apptree.Node) {
	e.why.SubjectState = e.standing(n)
	last, hosts := e.follow(n)
	hero := n
	if n.App != nil {
		hero = e.hero(n, last)
	}
	told := e.newStory()
	told.of(hero, n)
	e.why.Story = told.sentences()
	root := e.newStory()
	root.skip = told.seen
	if last != hero && last.Process != nil && (e.incident(last) != e.incident(hero) || e.incident(last) == nil) {
		root.of(last, last)
	}
	for _, host := range hosts {
		if e.state.Hosts[host].Troubled {
			root.trail(e.state.Trails[host])
		}
		e.adviseOnHost(host)
		if e.obstacle(last).Kind != recovery.NoHost {
			e.adviseOff(host)
		}
	}
	e.why.RootCause = root.sentences()
	e.advise(last)
	if told.crashed != nil {
		e.adviseLogs(told.crashed.Name)
	}
}

// hero is the process whose story is an application's: the one that it waits
// for, or else the one to which something happened last.
func (e *explainer) hero(app, last *apptree.Node) (hero *apptree.Node) {
	if last.Process != nil && app.Contains(last) {
		return last
	}
	var newest uint64
	for member := range app.Processes() {
		id := e.state.Processes[member.Name].Incident
		incident := e.state.Incidents[id]
		if hero == nil || id > newest || id == newest && incident != nil && incident.Event.Name == string(member.Name) {
			hero, newest = member, id
		}
	}
	return hero
}

func (e *explainer) obstacle(n *apptree.Node) recovery.Obstacle { return e.all[n.Position].Obstacle }

func (e *explainer) incident(n *apptree.Node) *recovery.Incident {
	if process := e.state.Processes[n.Name]; process != nil {
		return e.state.Incidents[process.Incident]
	}
	return nil
}

// follow lists what n waits for, and returns the last node and the hosts that that waits for.
func (e *explainer) follow(n *apptree.Node) (last *apptree.Node, hosts []apptree.HostName) {
	for seen := []*apptree.Node{n}; len(seen) <= mostWaits; seen = append(seen, n) {
		obstacle := e.obstacle(n)
		for _, host := range obstacle.Hosts[:min(len(obstacle.Hosts), mostHosts)] {
			because := fmt.Sprintf("%s may still run on %s, and two copies must never run", n.Name, host)
			if obstacle.Kind == recovery.NoHost {
				because = fmt.Sprintf("%s could run on %s", n.Name, host)
			}
			if standing := e.hostStanding(host); standing.Reason != "" {
				hosts = append(hosts, host)
				e.why.Waits = append(e.why.Waits, api.Wait{SubjectState: standing, Because: because})
			}
		}
		if obstacle.Process == nil || slices.Contains(seen, obstacle.Process) {
			break
		}
		e.why.Waits = append(e.why.Waits, api.Wait{SubjectState: e.standing(obstacle.Process), Because: e.rule(n, obstacle)})
		n = obstacle.Process
	}
	return n, hosts
}

// rule says why n waits for a process.
func (e *explainer) rule(n *apptree.Node, obstacle recovery.Obstacle) string {
	other := obstacle.Process
	switch {
	case obstacle.Kind == recovery.NotStopped:
		return fmt.Sprintf("%s waits until %s is gone", n.Name, other.Name)
	case obstacle.Kind == recovery.Missing:
		return fmt.Sprintf("%s is up without its member %s", n.Name, other.Name)
	case n.Contains(other):
		return fmt.Sprintf("%s waits for its member %s", n.Name, other.Name)
	}
	if words, awaited := link(n, func(n *apptree.Node) bool { return n.Contains(other) }); awaited == other {
		return words
	} else if awaited != nil {
		return fmt.Sprintf("%s, and so waits for its member %s", words, other.Name)
	}
	if words, awaited := link(n, func(n *apptree.Node) bool { return e.obstacle(n).Process == other }); awaited != nil {
		return fmt.Sprintf("%s, which in turn waits for %s", words, other.Name)
	}
	return fmt.Sprintf("%s waits for %s, through what must start before it", n.Name, other.Name)
}

// link finds a node that n starts after and that the test holds for, and says by which rule.
func link(n *apptree.Node, holds func(*apptree.Node) bool) (string, *apptree.Node) {
	for above := n; above != nil; above = above.Parent {
		var words string
		var awaited *apptree.Node
		if i := slices.IndexFunc(above.Needs, holds); i >= 0 {
			words, awaited = "needs", above.Needs[i]
		} else if i := slices.IndexFunc(above.After, holds); i >= 0 {
			words, awaited = "starts after", above.After[i]
		}
		for earlier := above.Previous; earlier != nil && awaited == nil; earlier = earlier.Previous {
			if holds(earlier) {
				words, awaited = fmt.Sprintf("starts in %s after", above.Parent.Name), earlier
			}
		}
		if awaited != nil && above == n {
			return fmt.Sprintf("%s %s %s", n.Name, words, awaited.Name), awaited
		} else if awaited != nil {
			return fmt.Sprintf("%s is part of %s, which %s %s", n.Name, above.Name, words, awaited.Name), awaited
		}
	}
	return "", nil
}

func (e *explainer) explainHost(name apptree.HostName) {
	e.why.SubjectState = e.hostStanding(name)
	decider := e.state.Deciders[name]
	if decider != nil && !e.HasWork(name) && e.why.State != aggregate.Up {
		e.explainWitness(name, decider)
		return
	}
	told := e.newStory()
	trail := e.state.Trails[name]
	told.trail(trail)
	if len(trail) > 0 {
		told.consequences(name, trail[0].Seq)
	}
	e.why.Story = told.sentences()
	if decider != nil && (decider.State == aggregate.Crashed || decider.State == aggregate.Untrusted) {
		e.why.Warnings = append(e.why.Warnings, fmt.Sprintf("the decider on %s is %s, and casts no vote", name, decider.State))
		if e.why.State == aggregate.Up {
			e.adviseOnDecider(name, decider)
		}
	}
	e.adviseOnHost(name)
	e.adviseOff(name)
}

// explainWitness goes by the decider, as the status does: no monitor is missed there.
func (e *explainer) explainWitness(name apptree.HostName, decider *recovery.Decider) {
	e.why.SubjectState = api.SubjectState{Kind: "host", Name: string(name), State: decider.State, Reason: "a witness, which needs no monitor"}
	if decider.State != aggregate.Up {
		e.why.Reason = "a witness, whose decider casts no vote"
		e.adviseOnDecider(name, decider)
	}
}

func (e *explainer) adviseOnDecider(name apptree.HostName, decider *recovery.Decider) {
	if decider.State == aggregate.Untrusted {
		e.suggest("`coppice status` says why the decider on %s casts no vote.", name)
	} else {
		e.suggest("Check that the decider on %s runs, and that it can reach the others.", name)
	}
}

func (e *explainer) suggest(format string, args ...any) {
	if advice := fmt.Sprintf(format, args...); !slices.Contains(e.why.Advice, advice) {
		e.why.Advice = append(e.why.Advice, advice)
	}
}

func (e *explainer) advise(n *apptree.Node) {
	switch process := e.state.Processes[n.Name]; {
	case process == nil:
	case process.Paused:
		e.suggest("`coppice resume %s` ends the pause.", n.Name)
	case process.Held:
		e.suggest("`coppice start %s` starts it again.", n.Name)
	case process.Outcome == recovery.Distrusted:
		e.adviseLogs(n.Name)
		e.suggest("Once the cause is mended, `coppice clear %s` has it tried again at once.", n.Name)
	case process.Outcome == recovery.Abandoned:
		e.adviseLogs(n.Name)
		e.suggest("Once the cause is mended, `coppice start %s` starts it.", n.Name)
	case process.Live() && e.state.Conditions[process.Host].Lacks[n.Name] != "":
		e.adviseOnHost(process.Host)
	case process.Spell.Chronic:
		e.adviseLogs(n.Name)
		e.suggest("Once the cause is mended, `coppice clear %s` has it count as healthy at once.", n.Name)
	case process.Shown.State == aggregate.Starting, process.Budget.NotBefore != 0:
		e.adviseLogs(n.Name)
	}
}

func (e *explainer) adviseLogs(name apptree.Name) {
	if e.def.Processes[name] != nil {
		e.suggest("`coppice logs %s` shows what it printed.", name)
	}
}

func (e *explainer) adviseOnHost(name apptree.HostName) {
	host := e.state.Hosts[name]
	if host.Drained {
		e.suggest("`coppice undrain %s` lets it take movable processes again.", name)
	}
	if len(e.state.Conditions[name].Lacks) > 0 {
		e.suggest("Mend what %s lacks; Coppice notices that by itself.", name)
	}
	if e.state.Conditions[name].Unguarded != "" {
		e.suggest("See in the log of the monitor on %s why it cannot start a guard; it keeps trying.", name)
	}
	if host.FenceError != "" {
		e.suggest("Mend the fence agent of %s, or what it talks to.", name)
	}
	if host.State != aggregate.Up {
		e.suggest("Check that %s is on, that its monitor runs, and that it can reach the deciders.", name)
	}
}

// adviseOff is for a wait that an operator's word would end. One that lacks a
// host to run on gains nothing by it, and the word has its risk.
func (e *explainer) adviseOff(name apptree.HostName) {
	host := e.state.Hosts[name]
	if host.State == aggregate.Up {
		return
	}
	for _, process := range e.state.Processes {
		if process.Live() && process.Host == name && (process.Epoch == 0 || host.FenceError != "") {
			e.suggest("If you know that %s is off, `coppice fence %s --off` says so, and ends the wait. If it is not off, that risks two copies.", name, name)
		}
	}
}
