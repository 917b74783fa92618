package decider

import (
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

const (
	maxPendingCommands = 256
	// commandLifetime keeps a command that could not be decided from taking
	// effect long after its operator has given up.
	commandLifetime = 10 * time.Second
)

// Answer ends a Submit.
type Answer struct {
	ID       recovery.CommandID
	Response api.Response
}

type pendingCommand struct {
	recovery.Command
	expires time.Duration
	// submitted says that an operator waits at this decider.
	submitted bool
}

// Submit takes an operator's command. An Answer follows in some later Step.
func (d *Decider) Submit(now time.Duration, command recovery.Command) {
	d.advance(now)
	if err := d.admit(&command); err != nil {
		d.out.Answers = append(d.out.Answers, Answer{command.ID, api.Response{Error: err}})
		return
	}
	d.heardCommand("", command)
}

func (d *Decider) admit(command *recovery.Command) *api.Error {
	refuse := func(failure api.Failure, format string, args ...any) *api.Error {
		return &api.Error{Failure: failure, Message: fmt.Sprintf(format, args...)}
	}
	if command.ID == "" || len(command.ID) > 128 {
		return refuse(api.Refused, "a command needs an id of 1 to 128 bytes")
	}
	if d.log != nil {
		if _, done := d.planner.Receipt(command.ID); done {
			return nil
		}
	}
	switch {
	case !d.hasQuorum():
		return refuse(api.NoQuorum, "there is no quorum, so nothing was done: %s", d.whyNoQuorum())
	case len(d.commands) >= maxPendingCommands:
		return refuse(api.Refused, "%d commands are waiting already; try again shortly", len(d.commands))
	case d.misnamed(*command) != nil:
		return refuse(api.NoSuchName, "%v", d.misnamed(*command))
	case command.Verb == recovery.Define:
		if err := d.checkMonitorsCanRead(command.Source); err != nil {
			return &api.Error{Failure: api.Refused, Message: err.Error(), Vetoed: true}
		}
	case command.Verb == recovery.Readmit && d.isMember(command.Host):
		view := d.heard[command.Host]
		switch {
		case command.Host == d.cfg.Self || d.admitted(command.Host):
			return refuse(api.Refused, "decider %s has the store that the cluster knows, and needs no re-admission", command.Host)
		case view == nil || d.peers.State(command.Host) != aggregate.Up:
			return refuse(api.Refused, "decider %s is not heard; start it first", command.Host)
		case view.Cluster != "":
			return refuse(api.Refused, "decider %s: %s", command.Host, foreignStore(command.Host))
		}
		command.Store, command.Replaces = view.Store, string(d.recordedStore(command.Host))
	}
	return nil
}

func (d *Decider) misnamed(command recovery.Command) (err error) {
	if command.Name != "" {
		_, err = d.planner.Lookup(command.Name)
	}
	// A witness that `coppice up` has added is a decider, and no host.
	if err == nil && command.Host != "" && (command.Verb != recovery.Readmit || !d.isMember(command.Host)) {
		_, err = d.planner.LookupHost(command.Host)
	}
	return err
}

// heardCommand keeps a command until it is in the log, and passes it on.
func (d *Decider) heardCommand(from apptree.HostName, command recovery.Command) {
	if i := slices.IndexFunc(d.commands, func(c *pendingCommand) bool { return c.ID == command.ID }); i >= 0 {
		d.commands[i].submitted = d.commands[i].submitted || from == ""
		return
	}
	_, done := d.planner.Receipt(command.ID)
	if from != "" && (done || len(d.commands) >= maxPendingCommands) {
		return
	}
	d.commands = append(d.commands, &pendingCommand{command, d.now + commandLifetime, from == ""})
	d.forward(command, from)
}

// forward never queues a command, or a link that heals would deliver it long
// after its lifetime. Its own decider repeats it instead.
func (d *Decider) forward(command recovery.Command, from apptree.HostName) {
	if _, logged := d.planner.Receipt(command.ID); logged {
		return
	}
	for _, name := range d.others() {
		if name != from && d.viewOf(name) != nil {
			d.links.Hint(wire.DeciderOn(name), wire.Message{Lamport: d.lamport, Command: &command})
		}
	}
}

func (d *Decider) repeatCommands() {
	for _, pending := range d.commands {
		if pending.submitted {
			d.forward(pending.Command, "")
		}
	}
}

func (d *Decider) tendCommands() {
	d.commands = slices.DeleteFunc(d.commands, func(pending *pendingCommand) bool {
		receipt, done := d.planner.Receipt(pending.ID)
		response := api.Response{Index: receipt.Index}
		switch {
		case done && receipt.Open && pending.submitted && d.now < pending.expires:
			return false
		case done && receipt.Open:
			response.Error = &api.Error{Failure: api.Undecided, Message: "the new definition is not agreed yet"}
		case done && receipt.Refusal != "":
			response.Error = &api.Error{Failure: api.Refused, Message: receipt.Refusal, Vetoed: receipt.Vetoed}
		case done:
		case d.now >= pending.expires:
			response.Error = &api.Error{Failure: api.Undecided, Message: "the deciders have not agreed on the command in time; it may yet take effect"}
		default:
			return false
		}
		if pending.submitted {
			d.out.Answers = append(d.out.Answers, Answer{pending.ID, response})
		}
		return true
	})
}

// draftCommands takes waiting commands in their order, and at most one definition.
func (d *Decider) draftCommands() (commands []recovery.Command) {
	for _, pending := range d.commands {
		if _, logged := d.planner.Receipt(pending.ID); logged {
			continue
		}
		if commands = append(commands, pending.Command); pending.Source != "" {
			break
		}
	}
	return commands
}
