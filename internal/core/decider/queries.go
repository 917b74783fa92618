package decider

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/wire"
)

// Ask passes a question to a host's monitor, and reports whether that is heard.
// Its reply, if one comes, is among the Effects of a later Step.
func (d *Decider) Ask(now time.Duration, host apptree.HostName, query wire.Query) bool {
	d.advance(now)
	heard := d.hosts.State(host) == aggregate.Up && d.links.IsConnected(wire.MonitorOn(host))
	if heard {
		d.send(wire.MonitorOn(host), wire.Message{Query: &query})
	}
	return heard
}

// Reply is a monitor's answer to Ask.
type Reply struct {
	Host apptree.HostName
	wire.Query
}
