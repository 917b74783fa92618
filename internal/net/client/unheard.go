package client

import (
	"context"
	"slices"
	"strings"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/internal/sys/statedir"
)

// unheardWait is longer than a monitor waits for the deciders before it answers by
// itself.
const unheardWait = 2 * time.Second

// AddUnheard asks each daemon of the state folder that the status does not show as
// heard, and adds that daemon's warnings about itself. Only the daemon knows what
// keeps it from being heard, such as its keys or DNS.
func (c *Client) AddUnheard(ctx context.Context, status *api.Status) {
	if !c.local {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, unheardWait)
	defer cancel()
	daemons, _ := c.find() // without them, the status is left as it is
	for _, d := range daemons {
		if d.isHeardIn(status) {
			continue
		}
		for _, warning := range d.ownWarnings(ctx) {
			if !slices.Contains(status.Warnings, warning) {
				status.Warnings = append(status.Warnings, warning)
			}
		}
	}
}

func (d daemon) isHeardIn(status *api.Status) bool {
	if d.kind == statedir.Decider {
		return slices.ContainsFunc(status.Deciders, func(other api.Decider) bool { return other.Name == d.host && other.PID != 0 })
	}
	return slices.ContainsFunc(status.Hosts, func(host api.Host) bool { return host.Name == d.host && host.MonitorPID != 0 })
}

// ownWarnings returns nothing for a daemon that does not answer.
func (d daemon) ownWarnings(ctx context.Context) []string {
	conn, err := d.dial(ctx)
	if err != nil {
		return nil
	}
	defer conn.Close()
	response, err := (&connection{daemon: d, conn: conn}).call(ctx, unheardWait, api.Request{Op: api.OpStatus})
	if err != nil || response.Status == nil {
		return nil
	}
	self := wire.MonitorOn(d.host)
	if d.kind == statedir.Decider {
		self = wire.DeciderOn(d.host)
	}
	return slices.DeleteFunc(response.Status.Warnings, func(warning string) bool { return !strings.HasPrefix(warning, string(self)+": ") })
}
