// Package why explains the state of an application, a process or a host in plain
// sentences: how it came about, what it waits for, and what an operator can do.
//
// It only reads the planner, and infers no cause from the order of events. It
// follows the planner's own records of causes (incidents, and each host's trail),
// which are kept after old events have been dropped.
//
// A decider calls Explain for `coppice why`, and package plan uses StopPaths for the
// reasons of its steps.
package why

import (
	"fmt"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// explainer fills in one api.Why, from stories, a chain of waits and advice.
type explainer struct {
	facts  facts
	advice advice
	why    *api.Why
}

// Explain explains a name. An application or process is preferred to a host of the
// same name; "host:NAME" picks the host. A name that is not defined is an
// *api.Error.
func Explain(planner *recovery.Planner, name string) (*api.Why, error) {
	f := factsOf(planner)
	e := &explainer{facts: f, advice: advice{facts: f, lines: []string{}}, why: &api.Why{
		Story: []api.Sentence{}, Waits: []api.Wait{}, RootCause: []api.Sentence{}, Warnings: []string{},
	}}
	bare, onlyHost := strings.CutPrefix(name, "host:")
	host := apptree.HostName(bare)
	switch n := e.facts.def.Node(apptree.Name(name)); {
	case n != nil:
		e.explainNode(n)
		if e.facts.def.Hosts[host] != nil {
			e.why.Warnings = append(e.why.Warnings, fmt.Sprintf("a host has this name too; `coppice why host:%s` explains that", name))
		}
	case e.facts.def.Hosts[host] != nil:
		e.explainHost(host)
	default:
		return nil, e.noSuchName(bare, onlyHost)
	}
	e.why.Advice = e.advice.lines
	return e.why, nil
}

func (e *explainer) noSuchName(name string, onlyHost bool) error {
	var near []string
	if nearest, ok := e.facts.def.Nearest(name); ok && !onlyHost {
		near = append(near, fmt.Sprintf("%q", nearest))
	}
	if nearest, ok := e.facts.def.NearestHost(name); ok {
		near = append(near, fmt.Sprintf("%q", nearest))
	}
	remedy := "`coppice status` lists them"
	if len(near) > 0 {
		remedy = fmt.Sprintf("did you mean %s?", strings.Join(near, " or "))
	}
	return &api.Error{Failure: api.NoSuchName, Message: fmt.Sprintf("there is no application, process or host %q; %s", name, remedy)}
}

func (e *explainer) explainNode(n *apptree.Node) {
	e.why.SubjectState = e.facts.nodeState(n)
	waits, last, hosts := waitChain(e.facts, n)
	e.why.Waits = append(e.why.Waits, waits...)
	process := n
	if n.App != nil {
		process = e.mainProcess(n, last)
	}
	main := newStory(e.facts)
	main.tellProcess(process, n)
	e.why.Story = main.sentences()
	// The root cause is what happened at the end of the chain of waits, less what the
	// main story has told.
	root := newStory(e.facts)
	root.skip = main.seen
	if last != process && last.Process != nil && (e.facts.incident(last) != e.facts.incident(process) || e.facts.incident(last) == nil) {
		root.tellProcess(last, last)
	}
	for _, host := range hosts {
		if e.facts.state.Hosts[host].Troubled {
			root.tellHost(e.facts.state.Trails[host])
		}
		e.advice.onHost(host)
		if e.facts.obstacle(last).Kind != recovery.NoHost {
			e.advice.confirmOff(host)
		}
	}
	e.why.RootCause = root.sentences()
	e.advice.onProcess(last)
	if main.crashed != nil {
		e.advice.readLogs(main.crashed.Name)
	}
}

// mainProcess picks the process whose story is told for an application: the member
// at the end of its chain of waits, or else the one with the newest incident.
func (e *explainer) mainProcess(app, last *apptree.Node) (chosen *apptree.Node) {
	if last.Process != nil && app.Contains(last) {
		return last
	}
	var newest uint64
	for member := range app.Processes() {
		id := e.facts.state.Processes[member.Name].Incident
		incident := e.facts.state.Incidents[id]
		if chosen == nil || id > newest || id == newest && incident != nil && incident.Event.Name == string(member.Name) {
			chosen, newest = member, id
		}
	}
	return chosen
}

func (e *explainer) explainHost(name apptree.HostName) {
	e.why.SubjectState = e.facts.hostState(name)
	decider := e.facts.state.Deciders[name]
	if decider != nil && !e.facts.planner.NeedsMonitor(name) && e.why.State != aggregate.Up {
		e.explainWitness(name, decider)
		return
	}
	main := newStory(e.facts)
	trail := e.facts.state.Trails[name]
	main.tellHost(trail)
	if len(trail) > 0 {
		main.tellConsequences(name, trail[0].Seq)
	}
	e.why.Story = main.sentences()
	if decider != nil && (decider.State == aggregate.Crashed || decider.State == aggregate.Untrusted) {
		e.why.Warnings = append(e.why.Warnings, fmt.Sprintf("the decider on %s is %s, and casts no vote", name, decider.State))
		if e.why.State == aggregate.Up {
			e.advice.onDecider(name, decider)
		}
	}
	e.advice.onHost(name)
	e.advice.confirmOff(name)
}

// explainWitness explains a host that has only a decider. It needs no monitor, so
// its state is that of its decider, as in the status.
func (e *explainer) explainWitness(name apptree.HostName, decider *recovery.Decider) {
	e.why.SubjectState = api.SubjectState{Kind: "host", Name: string(name), State: decider.State, Reason: "a witness, which needs no monitor"}
	if decider.State != aggregate.Up {
		e.why.Reason = "a witness, whose decider casts no vote"
		e.advice.onDecider(name, decider)
	}
}
