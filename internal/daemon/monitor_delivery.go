package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/api"
	"coppice/internal/core/job"
	"coppice/internal/core/monitor"
	"coppice/internal/core/wire"
	"coppice/internal/run/detail"
	"coppice/internal/run/driver"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/signame"
	"coppice/recovery"
)

const (
	// outcomeWait is how long an answer waits for the outcome, before it says "under way".
	outcomeWait = time.Second
	// signalLimit is how long a process may take to become able to get a signal.
	signalLimit = 10 * time.Second
)

// answerOrder is called in the loop. It begins a reload or signal unless it has done so
// before, and answers with how far that has come.
func (m *monitorShell) answerOrder(asked monitor.Query, order api.ProcessOrder) {
	entry := m.beginOrder(order)
	m.helpers.Go(func() {
		delivery := order.Reached(api.UnderWay, "")
		select {
		case <-entry.done:
			delivery = entry.outcome
		case <-time.After(outcomeWait):
		case <-m.ctx.Done():
		}
		data := wire.Encode(logReply{Delivery: &delivery})
		m.call(func() { m.core.Reply(clock.Now(), asked.From, wire.Query{ID: asked.ID, Data: data}) })
	})
}

func (m *monitorShell) beginOrder(order api.ProcessOrder) *orderEntry {
	if order.Run != uint64(m.boot) {
		entry := &orderEntry{ProcessOrder: order, done: make(chan struct{})}
		entry.finish(api.Failed, api.MonitorRestarted)
		return entry
	}
	entry, isNew := m.orders.enter(order)
	if !isNew {
		return entry
	}
	id := job.ID{Name: order.Name, Incarnation: order.Incarnation}
	switch spec, ready := m.core.Running(id); {
	case spec == nil:
		entry.finish(api.NotRunning, driver.ErrNotRunning.Error())
	case order.Command.Verb == recovery.Signal:
		go func() { m.finishOrder(entry, m.signal(id, order.Command.Signal)) }()
	case spec.Oneshot:
		entry.finish(api.Unsupported, "a oneshot is not reloaded; run it again with `coppice restart`")
	case !ready:
		entry.finish(api.Failed, "it is still starting; try again when it is up")
	default:
		earlier := m.orders.reloadsBefore(entry)
		go func() {
			// One reload that is under way may have read the configuration before it changed.
			for _, other := range earlier {
				<-other.done
			}
			ctx, cancel := context.WithTimeout(m.ctx, spec.StartTimeout)
			defer cancel()
			err := m.runner.Reload(ctx, id)
			if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
				err = fmt.Errorf("after its start_timeout of %s, %w", spec.StartTimeout, err)
			}
			m.finishOrder(entry, err)
		}()
	}
	return entry
}

func (m *monitorShell) signal(id job.ID, name string) error {
	sig, err := signame.Parse(name)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(m.ctx, signalLimit)
	defer cancel()
	return m.runner.Signal(ctx, id, sig)
}

func (m *monitorShell) finishOrder(entry *orderEntry, err error) {
	progress, reason := api.Failed, ""
	switch {
	case err == nil:
		progress = api.Done
	case m.ctx.Err() != nil:
		err = errors.New("the monitor of its host was stopped meanwhile, so the outcome is not known")
	case errors.Is(err, driver.ErrNotRunning):
		progress = api.NotRunning
	case errors.As(err, new(driver.Unsupported)):
		progress = api.Unsupported
	}
	if err != nil {
		reason = detail.Sentence(err.Error())
	}
	if progress == api.Failed {
		m.log.Warn("an operator's order has failed", zap.String("order", string(entry.Command.Verb)), zap.String("process", string(entry.Name)), zap.String("cause", reason))
	}
	entry.finish(progress, reason)
}
