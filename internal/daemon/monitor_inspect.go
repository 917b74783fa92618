package daemon

import (
	"context"
	"fmt"
	"strings"
	"time"

	"coppice/internal/core/monitor"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/plain"
)

const (
	// inspectWait bounds a host's look at a new definition, well within the vote's own limit.
	inspectWait = 20 * time.Second
	maxRefusals = 5
)

// inspect finds out whether this host could run the processes of a new definition, and
// gives the core the answer for its vote. It runs beside the loop.
func (m *monitorShell) inspect(inspection monitor.Inspection) {
	ctx, cancel := context.WithTimeout(m.ctx, inspectWait)
	defer cancel()
	var causes []string
	for _, process := range inspection.Processes {
		if err := m.runner.Verify(ctx, process.Spec, process.Lenient); err != nil {
			causes = append(causes, plain.Clip(plain.Line(fmt.Sprintf("%s: %v", process.Spec.Name, err)), 500))
		}
		if len(causes) == maxRefusals || len(causes) > 0 && ctx.Err() != nil {
			break
		}
	}
	m.call(func() { m.core.Inspected(clock.Now(), inspection.Index, strings.Join(causes, "; ")) })
}
