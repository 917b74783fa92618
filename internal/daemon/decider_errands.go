package daemon

import (
	"context"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/commands"
	"coppice/internal/core/wire"
)

// errandQuery is a question that no api.LogQuery can be taken for, since those have words as keys.
type errandQuery struct {
	Errand *api.Errand `cbor:"1,keyasint,omitempty"`
}

func (d *deciderShell) recipients(name apptree.Name) api.Response {
	def := d.options.File
	d.call(func() { def = d.core.Definition() })
	top := def.Node(name)
	if top == nil {
		return places(def, name) // which says what was meant
	}
	return api.Response{Recipients: commands.Recipients(def, top)}
}

// deliver answers api.OpDeliver. If this decider does not reach the monitor, another may.
func (d *deciderShell) deliver(request api.Request) api.Response {
	var errand api.Errand
	answer := new(failure(api.Unreachable, "decider %s is stopping", d.options.Host))
	d.call(func() { errand, answer = commands.Address(d.core.Planner(), *request.Command, request.Name) })
	if answer != nil {
		return *answer
	}
	own := d.askMonitor(errand.Host, wire.Encode(errandQuery{&errand}), d.core.AskOnce, "so that host is unreachable")
	if own.Delivery != nil || request.Alone {
		return own
	}
	request.Alone = true
	ctx, cancel := context.WithTimeout(d.ctx, errandWait+forwardWait)
	defer cancel()
	for other := range d.askDeciders(ctx, request) {
		if other.Delivery != nil {
			return other
		}
	}
	return own
}
