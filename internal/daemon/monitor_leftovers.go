package daemon

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/job"
	"coppice/internal/core/monitor"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/wait"
)

const (
	// leftoverPatience is how long all goals may wait for a leftover without a
	// name. It outlasts the time that a process has after SIGTERM.
	leftoverPatience = 7 * time.Second
	// A failed search is repeated after searchPause, and a failed stop after stopPause.
	searchPause = 200 * time.Millisecond
	stopPause   = 2 * time.Second
)

// accountForLeftovers stops what earlier monitors started and the store does not
// know, as after a restore of an old copy. It does so beside the loop, so that
// the lease is renewed meanwhile.
func (m *monitorShell) accountForLeftovers(guarded []job.ID) {
	m.core.AwaitLeftovers()
	recorded, def := m.core.Recorded(), m.core.Definition()
	overdue := time.AfterFunc(leftoverPatience, func() { m.call(func() { m.core.LeftoversOverdue(clock.Now()) }) })
	context.AfterFunc(m.ctx, func() { overdue.Stop() })
	// The shell must not wait for this goroutine when it closes, since a look at a process may hang.
	go func() {
		for {
			found, err := m.runner.Leftovers(recorded, guarded, def)
			if err == nil {
				m.call(func() { m.endLeftovers(found) })
				return
			}
			m.troubles.set(aboutLeftovers, fmt.Sprintf("it starts nothing that may still run, since it cannot look for what earlier monitors left: %v", err))
			if !wait.Sleep(m.ctx, searchPause) {
				return
			}
		}
	}()
}

// endLeftovers stops each leftover beside the loop, and keeps the core and status informed.
// It is called in the loop, and only the loop touches left.
func (m *monitorShell) endLeftovers(found []job.Leftover) {
	left, ids := map[int]string{}, make([]job.ID, len(found))
	for i, leftover := range found {
		what := leftover.Where
		if ids[i] = leftover.ID; leftover.ID.Name != "" {
			what = fmt.Sprintf("%s (%s)", leftover.ID, leftover.Where)
		}
		left[i] = what
		m.log.Warn("stopping what an earlier monitor left running, since the store does not know it", zap.String("what", what))
		m.helpers.Go(func() {
			for err := leftover.End(m.ctx); err != nil; err = leftover.End(m.ctx) {
				m.call(func() {
					left[i] = fmt.Sprintf("%s, which will not stop: %v", what, err)
					m.tellOfLeftovers(left)
					m.core.LeftoverSurvived(clock.Now(), leftover.ID, err.Error())
				})
				if !wait.Sleep(m.ctx, stopPause) {
					return
				}
			}
			m.call(func() {
				delete(left, i)
				m.tellOfLeftovers(left)
				m.core.LeftoverEnded(clock.Now(), leftover.ID)
				if leftover.ID.Name != "" {
					m.guard.Order(monitor.GuardOrder{Forget: &leftover.ID})
					m.guard.Drop(leftover.ID)
				}
			})
		})
	}
	m.tellOfLeftovers(left)
	m.core.LeftoversFound(clock.Now(), ids)
}

func (m *monitorShell) tellOfLeftovers(left map[int]string) {
	const most = 3
	var some []string
	for _, i := range slices.Sorted(maps.Keys(left))[:min(len(left), most)] {
		some = append(some, left[i])
	}
	if len(left) > most {
		some = append(some, "and more")
	}
	text := ""
	if len(left) > 0 {
		text = "it is stopping what its store does not know, and no copy of that starts until then: " + strings.Join(some, "; ")
	}
	m.troubles.set(aboutLeftovers, text)
}
