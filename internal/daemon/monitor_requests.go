package daemon

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/internal/sys/clock"
)

// forwardWait is how long a monitor waits for a decider on a command's behalf.
const forwardWait = 1500 * time.Millisecond

func (m *monitorShell) handle(request api.Request) (response api.Response) {
	switch {
	case request.Op == api.OpStopAll:
		idle := make(chan struct{})
		m.call(func() {
			m.core.StopAll(clock.Now(), request.Alone)
			m.idle = append(m.idle, idle)
		})
		select {
		case <-idle:
		case <-m.ctx.Done():
		}
		return response
	case request.Op == api.OpLogs, request.Op == api.OpPlaces:
		return m.serveLog(request)
	case request.Op == api.OpConfig:
		return failure(api.Forbidden, "no decider answers here, and a monitor may not read or change the definition in force; "+
			"add --config FILE --keys DIR with the operator's keys, or use a decider's host")
	case !request.Op.ReadOnly():
		return failure(api.Forbidden, "no decider runs here, and a monitor may not give orders; "+
			"add --config FILE --keys DIR with the operator's keys, or use a decider's host")
	}
	if response, ok := m.forward(request); ok {
		m.addTrouble(response.Status)
		return response
	}
	if request.Op != api.OpStatus {
		return failure(api.NoQuorum, "no decider answers this host")
	}
	m.call(func() { response = m.core.Status(request.Name) })
	return response
}

// addTrouble adds this monitor's trouble to a decider's status that lacks it. The
// trouble itself may be what keeps the monitor's reports from the deciders.
func (m *monitorShell) addTrouble(status *api.Status) {
	own := fmt.Sprintf("%s: ", wire.MonitorOn(m.options.Host))
	if trouble := m.troubles.String(); status != nil && trouble != "" &&
		!slices.ContainsFunc(status.Warnings, func(warning string) bool { return strings.HasPrefix(warning, own) }) {
		status.Warnings = append(status.Warnings, own+trouble)
	}
}

// forward takes the first answer that has a quorum behind it, or else any.
func (m *monitorShell) forward(request api.Request) (best api.Response, ok bool) {
	m.spares.beforeDialling()
	ctx, cancel := context.WithTimeout(m.ctx, forwardWait)
	defer cancel()
	for best = range m.askDeciders(ctx, request) {
		if ok = true; best.Status != nil && best.Status.Quorum || len(best.Events) > 0 ||
			best.Plan != nil && best.Plan.Quorum || best.Why != nil && best.Why.Quorum {
			break
		}
	}
	return best, ok
}
