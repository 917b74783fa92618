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
	maxWarnings = 10

	mayBeProvided = " (this is harmless if a resource that starts before it brings what is missing)"
)

// inspect finds out whether this host could run the processes of a new definition, and
// gives the core the answer for its vote. It runs beside the loop.
func (m *monitorShell) inspect(inspection monitor.Inspection) {
	ctx, cancel := context.WithTimeout(m.ctx, inspectWait)
	defer cancel()
	var causes, warnings []string
	for _, process := range inspection.Processes {
		err := m.runner.Verify(ctx, process.Spec, process.Lenient)
		if err != nil && process.Provided && m.runner.Verify(ctx, process.Spec, true) == nil {
			warnings = append(warnings, finding(process, err.Error())+mayBeProvided)
		} else if err != nil {
			causes = append(causes, finding(process, err.Error()))
		}
		if len(causes) == maxRefusals || len(causes) > 0 && ctx.Err() != nil {
			break
		}
	}
	if len(causes) == 0 {
		warnings = append(warnings, m.advise(ctx, inspection.Processes)...)
	}
	warnings = warnings[:min(len(warnings), maxWarnings)]
	m.call(func() { m.core.Inspected(clock.Now(), inspection.Index, strings.Join(causes, "; "), warnings...) })
}

// advise comes after all that can refuse, so a vote that runs out of time here loses only warnings.
func (m *monitorShell) advise(ctx context.Context, processes []monitor.Inspected) (warnings []string) {
	for _, process := range processes {
		if ctx.Err() != nil || len(warnings) == maxWarnings {
			break
		}
		if process.Lenient {
			continue
		}
		if doubt := m.runner.Advise(ctx, process.Spec); doubt != "" && process.Provided {
			warnings = append(warnings, finding(process, doubt)+mayBeProvided)
		} else if doubt != "" {
			warnings = append(warnings, finding(process, doubt))
		}
	}
	return warnings
}

func finding(process monitor.Inspected, text string) string {
	return plain.Clip(plain.Line(fmt.Sprintf("%s: %s", process.Spec.Name, text)), 500)
}
