package cli

import (
	"fmt"
	"maps"
	"reflect"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// changeKind is how something differs between two definitions.
type changeKind string

const (
	added   changeKind = "added"
	removed changeKind = "removed"
	changed changeKind = "changed"
)

// aboutCluster is the subject of settings that belong to no name.
const aboutCluster recovery.Subject = "cluster"

// change is one difference between two definitions. It never holds a value, which
// could be a secret.
type change struct {
	Kind   recovery.Subject `json:"kind"`
	Name   string           `json:"name"`
	Change changeKind       `json:"change"`
	// Restarts says that a running copy cannot go on as it is.
	Restarts bool `json:"must_restart"`
}

func (c change) String() string {
	text := fmt.Sprintf("%s %s: %s", c.Kind, c.Name, c.Change)
	if c.Restarts {
		text += ", and restarts"
	}
	return text
}

// changesBetween lists the differences. It compares next's deciders with the actual
// ones, which after a rescue are not those that old lists.
func changesBetween(old, next *apptree.Definition, deciders []apptree.HostName, now *api.Status) []change {
	runsOn := map[apptree.Name]apptree.HostName{}
	for _, process := range now.Processes {
		runsOn[process.Name] = process.Host
	}
	processes := compare(recovery.AboutProcess, old.Processes, next.Processes)
	for i, c := range processes {
		name := apptree.Name(c.Name)
		processes[i].Restarts = c.Change == changed && !keepsRunning(old.Processes[name], next.Processes[name], runsOn[name])
	}
	changes := append([]change{}, compare(aboutCluster, settingsOf(old), settingsOf(next))...)
	if !reflect.DeepEqual(old.Alerts, next.Alerts) {
		changes = append(changes, change{Kind: aboutCluster, Name: "alerts", Change: changed})
	}
	changes = append(changes, compare(recovery.AboutHost, old.Hosts, next.Hosts)...)
	changes = append(changes, compare(recovery.AboutDecider, setOf(deciders), setOf(next.Cluster.Deciders))...)
	changes = append(changes, compare(recovery.AboutApp, old.Apps, next.Apps)...)
	return append(changes, processes...)
}

func keepsRunning(old, next *apptree.Process, host apptree.HostName) bool {
	return old.RunsLike(next) && old.Movable() == next.Movable() && (host == "" || slices.Contains(next.Hosts, host))
}

func compare[K ~string, V any](kind recovery.Subject, old, next map[K]V) (changes []change) {
	all := map[K]V{}
	maps.Copy(all, old)
	maps.Copy(all, next)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		before, was := old[name]
		after, is := next[name]
		c := change{Kind: kind, Name: string(name), Change: changed}
		switch {
		case !was:
			c.Change = added
		case !is:
			c.Change = removed
		case reflect.DeepEqual(before, after):
			continue
		}
		changes = append(changes, c)
	}
	return changes
}

func settingsOf(def *apptree.Definition) map[string]string {
	c := def.Cluster
	return map[string]string{
		"name": c.Name, "lease": c.Lease.String(), "settle": c.Settle.String(), "settle_max": c.SettleMax.String(),
		"strategy": string(c.Strategy), "max_suspicions": fmt.Sprint(c.MaxSuspicions), "combine": fmt.Sprint(c.Combine), "commit": string(c.Commit),
	}
}

func setOf(names []apptree.HostName) map[apptree.HostName]bool {
	set := map[apptree.HostName]bool{}
	for _, name := range names {
		set[name] = true
	}
	return set
}
