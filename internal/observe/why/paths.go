package why

import (
	"cmp"
	"fmt"
	"slices"

	"coppice/apptree"
	"coppice/recovery"
)

// StopPaths finds by which links the stop of one node leads to the stop of another.
// It caches the result of stoppedWith for each root.
type StopPaths map[*apptree.Node]map[*apptree.Node]*apptree.Node

// stoppedWith returns every node that must stop when root does. It maps each to the
// node that causes its stop: its application, or something that it needs.
func stoppedWith(root *apptree.Node) map[*apptree.Node]*apptree.Node {
	cause := map[*apptree.Node]*apptree.Node{root: nil}
	for todo := []*apptree.Node{root}; len(todo) > 0; todo = todo[1:] {
		for _, n := range slices.Concat(todo[0].Members, todo[0].NeededBy) {
			if _, seen := cause[n]; !seen {
				cause[n], todo = todo[0], append(todo, n)
			}
		}
	}
	return cause
}

// path returns the nodes from root to n, or nothing if a shutdown of root does not reach n.
func (s StopPaths) path(root, n *apptree.Node) (path []*apptree.Node) {
	if root == nil {
		return nil
	}
	if s[root] == nil {
		s[root] = stoppedWith(root)
	}
	if _, reached := s[root][n]; !reached {
		return nil
	}
	for ; n != nil; n = s[root][n] {
		path = append(path, n)
	}
	slices.Reverse(path)
	return path
}

// Brief says in a few words why a process is being stopped or started. It says
// nothing of a first start.
func (s StopPaths) Brief(planner *recovery.Planner, name apptree.Name) string {
	def, process := planner.Definition(), planner.State().Processes[name]
	incident := planner.State().Incidents[process.Incident]
	if incident == nil || process.Outcome == recovery.Finished {
		if process.Stopping {
			return cmp.Or(process.Cause, "it has finished, and what it left behind must go")
		}
		return process.Cause
	}
	cause, culprit := briefCause(incident), def.Node(apptree.Name(incident.Event.Name))
	crash := incident.Event.Subject == recovery.AboutProcess
	switch {
	case incident.Event.Verb == recovery.Define && planner.NextDefinition() != nil && planner.NextDefinition().Processes[name] == nil:
		return "the new definition removes it"
	case incident.Event.Verb == recovery.Define && process.Via == name && process.Cause == "":
		return "the new definition adds it"
	case incident.Event.Verb == recovery.Define && process.Via == name:
		return "the new definition changes it"
	case incident.Event.Verb == recovery.Define:
		cause = fmt.Sprintf("the new definition changes %s", process.Via)
	case crash && incident.Event.Name == string(name):
		if incident.Spent {
			return cause + ", and its restarts on that host are used up"
		}
		return cause
	}
	path := s.path(def.Node(process.Via), def.Node(name))
	for i := len(path) - 1; i > 0; i-- {
		if path[i].Parent != path[i-1] {
			return fmt.Sprintf("%s; %s needs %s", cause, path[i].Name, path[i-1].Name)
		}
	}
	switch {
	case crash && len(path) > 1:
		return fmt.Sprintf("%s, which takes down all of %s", cause, process.Via)
	case crash && culprit != nil:
		return fmt.Sprintf("%s; %s runs together with it", cause, name)
	}
	return cause
}

func briefCause(incident *recovery.Incident) string {
	event := incident.Event
	switch {
	case event.Code == recovery.HostLeaving:
		return fmt.Sprintf("host %s shuts down", event.Name)
	case event.Subject == recovery.AboutHost:
		return fmt.Sprintf("host %s is unfit, so %s", event.Name, event.Reason)
	case event.Verb != "":
		return commandWords(event)
	case incident.Witness == recovery.TheDeciders:
		return fmt.Sprintf("%s was lost with %s", event.Name, event.Host)
	}
	return event.Name + " crashed"
}

func commandWords(event recovery.Event) string {
	switch event.Verb {
	case recovery.Halt:
		return "`coppice up` was told to end, and shut everything down"
	case recovery.Boot:
		return "`coppice up` was started again"
	case recovery.Define:
		return "an operator applied a new definition"
	case recovery.ConfirmOff:
		return fmt.Sprintf("an operator ran `coppice fence %s --off`", event.Name)
	}
	return fmt.Sprintf("an operator ran `coppice %s`", event.Reason)
}

// escalationLines tells how far up the tree a crash of n goes, through critical
// members.
func escalationLines(n *apptree.Node) (lines []string) {
	for ; n.Critical; n = n.Parent {
		lines = append(lines, fmt.Sprintf("%s is critical to %s, so %s crashed with it.", n.Name, n.Parent.Name, n.Parent.Name))
	}
	if n.Parent != nil {
		lines = append(lines, fmt.Sprintf("%s is not critical to %s, so the crash climbed no further.", n.Name, n.Parent.Name))
	}
	return lines
}

// pathLines tells how a stop passed along a path. A run of nested applications makes
// one sentence.
func pathLines(path []*apptree.Node) (lines []string) {
	for i := 1; i < len(path); i++ {
		from := path[i-1]
		if path[i].Parent != from {
			lines = append(lines, fmt.Sprintf("%s needs %s, so it had to stop too.", path[i].Name, from.Name))
			continue
		}
		for i+1 < len(path) && path[i+1].Parent == path[i] {
			i++
		}
		lines = append(lines, fmt.Sprintf("%s is part of %s, so it had to stop with it.", path[i].Name, from.Name))
	}
	return lines
}
