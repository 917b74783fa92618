package daemon

import (
	"context"
	"errors"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider"
	"coppice/internal/observe/alert"
	"coppice/internal/sys/clock"
	"coppice/recovery"
)

func (d *deciderShell) newAlerts() *alert.Sender {
	return alert.New(alert.Config{
		Self: d.options.Host, Path: d.files.Alerts(), Store: recovery.StoreID(d.store.id),
		Dir: d.options.workDir(), Ask: d.askOfAlerts, Log: d.log,
	})
}

// raiseAlerts follows each step.
func (d *deciderShell) raiseAlerts(out decider.Effects) {
	planner := d.core.Planner()
	if planner == nil {
		return
	}
	d.alerts.Follow(planner.Definition(), planner.State(), len(out.Events))
	look := alert.QuorumSample{Now: clock.Now(), Wall: time.Now().UnixNano(), Last: errors.Is(out.Exit, decider.ErrForcedShutdown)}
	if look.Now < d.nextLook && !look.Last || !d.alerts.WatchesQuorum() {
		return
	}
	d.nextLook = look.Now + d.core.Timing().Lease()/4
	if look.Last {
		look.Why = out.Exit.Error()
	} else {
		look.Quorum, look.Why = d.core.Quorum()
	}
	d.alerts.Quorum(look)
}

func (d *deciderShell) askOfAlerts(ctx context.Context, name apptree.HostName) (api.AlertProgress, error) {
	found := make(chan string, 1)
	select {
	case d.calls <- func() { found <- d.dialled[name] }:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	response, err := d.askDecider(ctx, name, <-found, api.Request{Op: api.OpAlerts})
	return response.Alerts, err
}
