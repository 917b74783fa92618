// Package commands carries operators' commands into the log, and their receipts back.
//
// Each command that is submitted here is answered, with its receipt or as undecided.
// No decider keeps a command for longer than its lifetime, so none takes effect
// long after its operator has given up.
//
// The Decider gives it commands and takes the answers. Package proposal takes
// the commands for the next entry.
package commands

import (
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/messaging"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

const (
	// MaxPending is how many commands may wait.
	MaxPending = 256
	lifetime   = 10 * time.Second
)

// Answer is for the operator who submitted a command.
type Answer struct {
	ID       recovery.CommandID
	Response api.Response
}

// Queue holds the commands that have no final receipt yet, in the order in which they came.
type Queue struct {
	clock   *steptime.Clock
	cluster *agreed.Cluster
	links   *messaging.Links
	peers   *quorum.Peers
	voters  *quorum.Voters
	rows    *reports.Rows
	pending []*pending
}

type pending struct {
	recovery.Command
	expires time.Duration
	// submitted says that an operator waits at this decider.
	submitted bool
}

// NewQueue is empty.
func NewQueue(clock *steptime.Clock, cluster *agreed.Cluster, links *messaging.Links, peers *quorum.Peers, voters *quorum.Voters, rows *reports.Rows) *Queue {
	return &Queue{clock: clock, cluster: cluster, links: links, peers: peers, voters: voters, rows: rows}
}

// Len returns how many commands wait.
func (q *Queue) Len() int { return len(q.pending) }

// Submit takes an operator's command. Unless it is refused at once, TakeAnswers answers it later.
func (q *Queue) Submit(command recovery.Command) *api.Error {
	if err := q.check(&command); err != nil {
		return err
	}
	q.add(command, "")
	return nil
}

// Forwarded takes a command from another decider.
func (q *Queue) Forwarded(from apptree.HostName, command recovery.Command) { q.add(command, from) }

// add takes an empty from for an operator.
func (q *Queue) add(command recovery.Command, from apptree.HostName) {
	submitted := from == ""
	if i := slices.IndexFunc(q.pending, func(p *pending) bool { return p.ID == command.ID }); i >= 0 {
		q.pending[i].submitted = q.pending[i].submitted || submitted
		return
	}
	if !submitted && (q.isLogged(command.ID) || len(q.pending) >= MaxPending) {
		return
	}
	q.pending = append(q.pending, &pending{command, q.clock.Now() + lifetime, submitted})
	q.forward(command, from)
}

func (q *Queue) isLogged(id recovery.CommandID) bool {
	_, logged := q.cluster.Planner().Receipt(id)
	return logged
}

// forward sends hints, which links do not queue. A link that heals would
// otherwise deliver the command long after its lifetime.
func (q *Queue) forward(command recovery.Command, from apptree.HostName) {
	if q.isLogged(command.ID) {
		return
	}
	for _, name := range q.cluster.Others() {
		if name != from && q.voters.ViewOf(name) != nil {
			q.links.Hint(wire.DeciderOn(name), wire.Message{Command: &command})
		}
	}
}

// Repeat forwards again the commands that were submitted here, since hints may be lost.
func (q *Queue) Repeat() {
	for _, p := range q.pending {
		if p.submitted {
			q.forward(p.Command, "")
		}
	}
}

// TakeAnswers drops the commands that have a final receipt or have expired, and
// answers those that were submitted here.
func (q *Queue) TakeAnswers() (answers []Answer) {
	now := q.clock.Now()
	q.pending = slices.DeleteFunc(q.pending, func(p *pending) bool {
		receipt, logged := q.cluster.Planner().Receipt(p.ID)
		response := api.Response{Index: receipt.Index}
		switch {
		case logged && receipt.Open && p.submitted && now < p.expires:
			return false
		case logged && receipt.Open:
			response.Error = &api.Error{Failure: api.Undecided, Message: "the new definition is not agreed yet"}
		case logged && receipt.Refusal != "":
			response.Error = &api.Error{Failure: api.Refused, Message: receipt.Refusal, Vetoed: receipt.Vetoed}
		case logged:
		case now >= p.expires:
			response.Error = &api.Error{Failure: api.Undecided, Message: "the deciders have not agreed on the command in time; it may yet take effect"}
		default:
			return false
		}
		if p.submitted {
			answers = append(answers, Answer{p.ID, response})
		}
		return true
	})
	return answers
}

// Next returns the commands for the next entry: those that the log lacks, up to the first definition.
func (q *Queue) Next() (commands []recovery.Command) {
	for _, p := range q.pending {
		if q.isLogged(p.ID) {
			continue
		}
		if commands = append(commands, p.Command); p.Source != "" {
			break
		}
	}
	return commands
}
