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

// unheardWait outlasts a monitor's own wait for the deciders.
const unheardWait = 2 * time.Second

// AddUnheard adds the warnings that daemons of the state folder give about
// themselves, if the author of the status does not hear them. What keeps a daemon
// from being heard, such as its keys or DNS, is known to it alone.
func (c *Client) AddUnheard(ctx context.Context, status *api.Status) {
	if !c.local {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, unheardWait)
	defer cancel()
	daemons, _ := c.find() // the status stands without them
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
	response, err := (&session{daemon: d, conn: conn}).call(ctx, unheardWait, api.Request{Op: api.OpStatus})
	if err != nil || response.Status == nil {
		return nil
	}
	self := wire.MonitorOn(d.host)
	if d.kind == statedir.Decider {
		self = wire.DeciderOn(d.host)
	}
	return slices.DeleteFunc(response.Status.Warnings, func(warning string) bool { return !strings.HasPrefix(warning, string(self)+": ") })
}
