package daemon

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/monitor"
	"coppice/internal/run/driver/vip"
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
func (m *monitorShell) accountForLeftovers(wards []job.ID) {
	m.core.AwaitLeftovers()
	recorded, def := m.core.Recorded(), m.core.Definition()
	search := m.runner.BeginSearch(recorded)
	overdue := time.AfterFunc(leftoverPatience, func() { m.call(func() { m.core.LeftoversOverdue(clock.Now()) }) })
	context.AfterFunc(m.ctx, func() { overdue.Stop() })
	// It is no helper: those are awaited without limit, and a look at a process may hang.
	go func() {
		for {
			found, err := search.Leftovers()
			var units []job.Leftover
			if err == nil {
				units, err = m.units.Leftovers(recorded)
			}
			if err == nil {
				found = append(found, units...)
				m.call(func() { m.endLeftovers(append(found, bareAddresses(def, wards, recorded, found)...)) })
				return
			}
			m.troubles.set(aboutLeftovers, fmt.Sprintf("it starts nothing that may still run, since it cannot look for what earlier monitors left: %v", err))
			if !wait.Sleep(m.ctx, searchPause) {
				return
			}
		}
	}()
}

// bareAddresses returns the addresses whose holders were killed, and of which only the guard knows.
func bareAddresses(def *apptree.Definition, wards []job.ID, recorded []job.Recorded, found []job.Leftover) (bare []job.Leftover) {
	for _, ward := range wards {
		spec := def.Processes[ward.Name]
		if spec == nil || spec.Kind != apptree.KindAddress ||
			slices.ContainsFunc(recorded, func(r job.Recorded) bool { return r.ID.Name == ward.Name && r.ID.Incarnation >= ward.Incarnation }) ||
			slices.ContainsFunc(found, func(left job.Leftover) bool { return left.ID == ward }) {
			continue
		}
		bare = append(bare, job.Leftover{ID: ward, Where: "address " + spec.Address.String(), End: func(context.Context) error {
			return vip.Remove(spec.Address)
		}})
	}
	return bare
}

// endLeftovers is called in the loop, which alone touches left.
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
