package recovery

import (
	"cmp"
	"fmt"
	"strings"
)

// commands takes operators' commands. Each acts at most once, and gets a receipt. One that
// is refused changes nothing else, since all checks come before the first change.
type commands struct {
	records      *records
	events       *eventLog
	receipts     *receipts
	trails       *trails
	incidents    *incidents
	deciders     *deciderSet
	change       *definitionChange
	nodeCommands *nodeCommands
	hostCommands *hostCommands
}

func (c *commands) take(command Command) {
	if _, repeated := c.receipts.get(command.ID); repeated {
		return
	}
	act, err := c.consider(command)
	receipt := Receipt{ID: command.ID, Index: c.records.index(), Open: err == nil && command.Verb == Define}
	if err != nil {
		receipt.Refusal = err.Error()
	}
	c.receipts.add(receipt)
	if err == nil {
		words := strings.Fields(fmt.Sprint(command.Verb, " ", command.Name, " ", command.Host, " ", command.Signal))
		c.events.emit(Event{
			Subject: AboutCommand, Verb: command.Verb, Name: cmp.Or(string(command.Name), string(command.Host)), Reason: strings.Join(words, " "),
		})
		if command.Name == "" && c.records.host(command.Host) != nil && command.Verb != Readmit {
			c.trails.extend(command.Host)
		}
		c.incidents.during(&Incident{Event: c.events.newest()}, act)
	}
}

// consider returns what a command would do, or why it is refused.
func (c *commands) consider(command Command) (act func(), err error) {
	switch command.Verb {
	case Halt:
		return c.nodeCommands.halt, nil
	case Boot:
		return c.nodeCommands.boot, nil
	case Define:
		return c.change.consider(command)
	case Readmit:
		return c.deciders.considerReadmit(command)
	case Drain, Undrain, Fence, ConfirmOff:
		return c.hostCommands.consider(command)
	case Start, Stop, Restart, Clear, Pause, Resume, Move:
		return c.nodeCommands.consider(command)
	case Reload, Signal:
		if c.records.follows(command.Verb.Rules()) {
			return func() {}, c.nodeCommands.checkRuns(command.Name)
		}
	}
	return nil, fmt.Errorf("this version does not know the command %q", command.Verb)
}
