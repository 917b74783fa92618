package daemon

import (
	"context"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/commands"
	"coppice/internal/core/wire"
)

// orderQuery is a question that no api.LogQuery can be taken for, since those have words as keys.
type orderQuery struct {
	ProcessOrder *api.ProcessOrder `cbor:"1,keyasint,omitempty"`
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
	var order api.ProcessOrder
	answer := new(failure(api.Unreachable, "decider %s is stopping", d.options.Host))
	d.call(func() { order, answer = commands.Address(d.core.Planner(), *request.Command, request.Name) })
	if answer != nil {
		return *answer
	}
	own := d.askMonitor(order.Host, wire.Encode(orderQuery{&order}), d.core.AskOnce, "so that host is unreachable")
	if own.Delivery != nil || request.Alone {
		return own
	}
	request.Alone = true
	ctx, cancel := context.WithTimeout(d.ctx, outcomeWait+forwardWait)
	defer cancel()
	for other := range d.askDeciders(ctx, request) {
		if other.Delivery != nil {
			return other
		}
	}
	return own
}
