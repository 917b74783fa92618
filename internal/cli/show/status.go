package show

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
)

// Status returns the tree, the hosts, the deciders, and what is wrong among them.
func (s Style) Status(status *api.Status, now time.Time) string {
	out := s.headline(status) + "\n" + s.tree(status, now) + "\n" + s.daemons(status)
	if len(status.BrokenLinks)+len(status.Warnings) > 0 {
		out += "\n"
	}
	for _, link := range status.BrokenLinks {
		out += fmt.Sprintf("%s the decider on %s does not hear %s\n", s.paint(cell{"broken link:", yellow}), text(link.From).text, text(link.To).text)
	}
	for _, warning := range status.Warnings {
		out += s.paint(cell{"warning:", yellow}) + " " + text(warning).text + "\n"
	}
	return out
}

func (s Style) headline(status *api.Status) string {
	summary := cell{"not as wanted", yellow}
	switch {
	case !status.Quorum:
		summary = cell{"no quorum", red}
	case status.Halted:
		summary = cell{"shut down by `coppice up`", yellow}
	case status.Applying:
		summary = cell{"changing to a new definition", yellow}
	case status.AsWanted:
		summary = cell{"as wanted", green}
	}
	return fmt.Sprintf("cluster %s: %s (entry %d, from %s)\n", text(status.Cluster).text, s.paint(summary), status.Index, text(status.From).text)
}

func (s Style) tree(status *api.Status, now time.Time) string {
	apps, processes := map[apptree.Name]api.App{}, map[apptree.Name]api.Process{}
	for _, app := range status.Apps {
		apps[app.Name] = app
	}
	for _, process := range status.Processes {
		processes[process.Name] = process
	}
	var rows [][]cell
	legend := ""
	walk(status.Roots, func(name apptree.Name) []apptree.Name { return apps[name].Members }, func(name apptree.Name, branch string) {
		process, isProcess := processes[name]
		node, restarts := process.Node, cell{text: strconv.Itoa(process.Restarts)}
		if !isProcess {
			node, restarts = apps[name].Node, cell{}
		}
		state, uptime := stateCell(node.State), cell{}
		if apps[name].Degraded {
			state.colour = yellow
		}
		if node.State == aggregate.Up && !node.Since.IsZero() {
			uptime.text = age(now.Sub(node.Since))
		}
		if node.Critical {
			legend = criticalLegend
		}
		rows = append(rows, []cell{
			label(branch, name, node.Critical), state, text(process.Host), number(process.PID), uptime, restarts, text(reasonWithStatusText(node, process)),
		})
	})
	return s.table([]string{"NAME", "STATE", "HOST", "PID", "UPTIME", "RESTARTS", "REASON"}, rows) + legend
}

// reasonWithStatusText adds to the node's reason what the process reports about
// itself.
func reasonWithStatusText(node api.Node, process api.Process) string {
	reason := withMark(node.Reason, "paused", process.Paused)
	if process.StatusText != "" {
		reason = strings.TrimPrefix(reason+`; says "`+process.StatusText+`"`, "; ")
	}
	return reason
}

// withMark puts a mark such as "paused" before the reason if it is set. The reason
// has it already, unless something more pressing has taken its place.
func withMark(reason, mark string, set bool) string {
	if !set || strings.Contains(reason, mark+";") {
		return reason
	}
	return strings.TrimSuffix(mark+"; "+reason, "; ")
}

// daemons returns the tables of hosts and deciders. They show versions only while
// those differ, as during an upgrade.
func (s Style) daemons(status *api.Status) string {
	var hosts, deciders [][]cell
	versions := map[string]bool{}
	for _, h := range status.Hosts {
		versions[h.Version] = true
		hosts = append(hosts, []cell{
			text(h.Name), stateCell(h.State), text(h.Version), number(h.MonitorPID), number(h.GuardPID),
			text(h.Lease), text(h.Containment), text(withMark(h.Reason, "drained", h.Drained)),
		})
	}
	for _, d := range status.Deciders {
		role := cell{}
		if d.Name == status.Coordinator {
			role.text = "coordinator"
		}
		versions[d.Version] = true
		deciders = append(deciders, []cell{text(d.Name), stateCell(d.State), text(d.Version), number(d.PID), role, text(d.Reason)})
	}
	delete(versions, "")
	table := func(rows [][]cell, header ...string) string {
		if at := slices.Index(header, "VERSION"); len(versions) < 2 {
			header = slices.Delete(header, at, at+1)
			for i := range rows {
				rows[i] = slices.Delete(rows[i], at, at+1)
			}
		}
		return s.table(header, rows)
	}
	return table(hosts, "HOST", "STATE", "VERSION", "MONITOR", "GUARD", "LEASE", "CONTAINMENT", "REASON") + "\n" +
		table(deciders, "DECIDER", "STATE", "VERSION", "PID", "ROLE", "REASON")
}
