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
	"coppice/internal/sys/statedir"
	"coppice/recovery"
)

func (d *deciderShell) newAlerts() *alert.Sender {
	return alert.New(alert.Config{
		Self: d.options.Host, Path: d.files.Alerts(), Store: recovery.StoreID(d.store.id),
		Dir: d.options.workDir(), Ask: d.askOfAlerts, Log: d.log,
	})
}

// raiseAlerts gives the alert sender the planner's state after a step. Four times in
// a lease, and before a forced shutdown, it also tells it whether there is a quorum.
func (d *deciderShell) raiseAlerts(out decider.Effects) {
	planner := d.core.Planner()
	if planner == nil {
		return
	}
	d.alerts.Follow(planner.Definition(), planner.State(), len(out.Events))
	sample := alert.QuorumSample{Now: clock.Now(), Wall: time.Now().UnixNano(), Last: errors.Is(out.Exit, decider.ErrForcedShutdown)}
	if sample.Now < d.nextQuorumSample && !sample.Last || !d.alerts.WatchesQuorum() {
		return
	}
	d.nextQuorumSample = sample.Now + d.core.Timing().Lease()/4
	if sample.Last {
		sample.Why = out.Exit.Error()
	} else {
		sample.Quorum, sample.Why = d.core.Quorum()
	}
	d.alerts.Quorum(sample)
}

// askOfAlerts asks another decider which alerts it has delivered.
func (d *deciderShell) askOfAlerts(ctx context.Context, name apptree.HostName) (api.AlertProgress, error) {
	found := make(chan string, 1)
	select {
	case d.calls <- func() { found <- d.peers.dialled[name] }:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	response, err := d.peers.askDecider(ctx, name, <-found, api.Request{Op: api.OpAlerts})
	return response.Alerts, err
}

// mendAlerts keeps the record of sent alerts a private, regular file. It does not
// write a missing one back, since the next alert does that.
func (d *deciderShell) mendAlerts() error { return statedir.MendFile(d.files.Alerts(), 0) }
