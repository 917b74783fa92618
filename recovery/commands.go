package recovery

import (
	"cmp"
	"fmt"
	"strings"

	"coppice/apptree"
)

func (p *Planner) obey(command Command) {
	if _, repeated := p.receipts.get(command.ID); repeated {
		return
	}
	act, err := p.consider(command)
	receipt := Receipt{ID: command.ID, Index: p.state.Index, Open: err == nil && command.Verb == Define}
	if err != nil {
		receipt.Refusal = err.Error()
	}
	p.receipts.add(receipt)
	if err == nil {
		words := strings.Fields(fmt.Sprint(command.Verb, " ", command.Name, " ", command.Host))
		p.events.emit(Event{
			Subject: AboutCommand, Verb: command.Verb, Name: cmp.Or(string(command.Name), string(command.Host)), Reason: strings.Join(words, " "),
		})
		if command.Name == "" && p.state.Hosts[command.Host] != nil && command.Verb != Readmit {
			p.trails.extend(command.Host)
		}
		p.incidents.during(&Incident{Event: p.events.newest()}, act)
	}
}

// consider returns what a command would do, or why it is refused.
func (p *Planner) consider(command Command) (act func(), err error) {
	switch command.Verb {
	case Halt:
		return p.halt, nil
	case Boot:
		return p.boot, nil
	case Define:
		return p.change.consider(command)
	case Readmit:
		return p.deciders.considerReadmit(command)
	case Drain, Undrain, Fence, ConfirmOff:
		return p.considerHostCommand(command)
	case Start, Stop, Restart, Clear, Pause, Resume, Move:
		return p.considerNodeCommand(command)
	}
	return nil, fmt.Errorf("this version does not know the command %q", command.Verb)
}

func (p *Planner) considerNodeCommand(command Command) (func(), error) {
	verb := command.Verb
	onNode := map[Verb]func(*apptree.Node){Start: p.start, Stop: p.stop, Restart: p.restart, Clear: p.clear, Pause: p.pause, Resume: p.resume}[verb]
	nodes := p.layout.definition().Roots
	if command.Name != "" || verb != Pause && verb != Resume {
		n, err := p.layout.lookup(command.Name)
		if err == nil && (verb == Start || verb == Stop || verb == Restart) {
			err = p.records.checkNotPaused(n)
		}
		if err != nil {
			return nil, err
		}
		if nodes = []*apptree.Node{n}; verb == Move {
			return p.considerMove(n, command.Host)
		}
	}
	return func() {
		for _, n := range nodes {
			p.agenda.touch(n)
			onNode(n)
		}
	}, nil
}

func (p *Planner) start(n *apptree.Node) {
	p.clear(n)
	for member := range n.Processes() {
		process := p.records.process(member)
		if process.Held || member == n && process.Outcome == Finished {
			p.incidents.attribute(member, n)
		}
		process.Held = false
		if member == n && process.Outcome == Finished {
			process.Outcome = Unremarkable
		}
	}
	// What stopped with it starts because of this order, not because of that one.
	for _, other := range p.layout.componentOf(n).nodes {
		if other.Process != nil && p.records.process(other).Cause == stoppedBy(n) {
			p.records.process(other).Cause = fmt.Sprintf("an operator started %s", n.Name)
		}
	}
}

func (p *Planner) stop(n *apptree.Node) {
	for member := range n.Processes() {
		process := p.records.process(member)
		process.Held, process.Cause = true, ""
		process.resetBudget()
	}
	p.recoveries.begin([]*apptree.Node{n}, Recovery{Cause: stoppedBy(n)})
}

func stoppedBy(n *apptree.Node) string { return fmt.Sprintf("an operator stopped %s", n.Name) }

// restart leaves stopped what an operator stopped, unless that is all of n.
func (p *Planner) restart(n *apptree.Node) {
	if p.records.allStoppedByOperator(n) {
		p.start(n)
		return
	}
	p.clear(n)
	p.recoveries.begin([]*apptree.Node{n}, Recovery{Cause: fmt.Sprintf("an operator restarted %s", n.Name)})
}

func (p *Planner) clear(n *apptree.Node) {
	for member := range n.Processes() {
		if outcome := p.records.process(member).Outcome; outcome == Abandoned || outcome == Distrusted {
			p.incidents.attribute(member, n)
		}
		p.records.process(member).resetBudget()
	}
}

func (p *Planner) halt() {
	p.state.Halted = true
	for _, process := range p.state.Processes {
		process.Cause, process.Paused, process.Unrecovered = "", false, false
		process.resetBudget()
	}
	p.recoveries.beginEach(p.layout.definition().Roots, Recovery{Cause: "everything is being shut down"})
}

func (p *Planner) boot() {
	for _, n := range p.layout.nodes() {
		if p.state.Halted && n.Process != nil && !p.records.process(n).Held {
			p.incidents.attribute(n, n)
		}
	}
	p.state.Halted = false
	p.agenda.touchAll()
}
