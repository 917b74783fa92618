package why

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

const (
	// mostOwnEvents bounds what is told of one node, and mostNames a list of others.
	mostOwnEvents = 8
	mostNames     = 8
)

// story gathers paragraphs in any order, and gives them in the order of their
// events. It tells no event twice.
type story struct {
	facts      facts
	paragraphs []paragraph
	// seen holds the events that this story tells, and skip those that another has
	// told.
	seen, skip map[uint64]bool
	// crashed is the process whose crash began the story, unless the process was not
	// to blame.
	crashed *apptree.Node
}

// paragraph is a sentence with a time, and those that explain it.
type paragraph struct {
	seq   uint64
	wall  int64
	lines []string
}

func newStory(f facts) *story { return &story{facts: f, seen: map[uint64]bool{}} }

func (s *story) tell(event recovery.Event, lines ...string) {
	if !s.seen[event.Seq] && !s.skip[event.Seq] {
		s.seen[event.Seq] = true
		s.paragraphs = append(s.paragraphs, paragraph{event.Seq, event.Wall, lines})
	}
}

func (s *story) sentences() []api.Sentence {
	slices.SortStableFunc(s.paragraphs, func(a, b paragraph) int { return cmp.Compare(a.seq, b.seq) })
	sentences := []api.Sentence{}
	for _, p := range s.paragraphs {
		first := api.Sentence{Time: api.WallTime(p.wall), Text: p.lines[0]}
		if p.wall != 0 && p.seq <= s.facts.state.LastEvent {
			first.Seq = p.seq
		}
		sentences = append(sentences, first)
		for _, line := range p.lines[1:] {
			sentences = append(sentences, api.Sentence{Text: line})
		}
	}
	return sentences
}

// tellProcess tells the story of the process n. subject is what was asked about: n
// itself, or an application above it.
func (s *story) tellProcess(n, subject *apptree.Node) {
	process, incident := s.facts.state.Processes[n.Name], s.facts.incident(n)
	if process.Live() && process.Stage == recovery.Ready && s.facts.obstacle(n).Kind == recovery.OutOfReach &&
		(incident == nil || incident.Event.Index <= process.StartedAt) {
		// The process recovered from its last incident, if it had one. What is wrong now
		// is its host.
		s.tellHost(s.facts.state.Trails[process.Host])
		s.tellOwnEvents(subject, firstSeq(s.facts.state.Trails[process.Host]))
		return
	}
	var since uint64
	if incident != nil {
		since = incident.Event.Seq
		s.tellIncident(incident, n, subject)
		s.tellOthers(incident, subject)
	}
	s.tellOwnEvents(subject, since)
	if process.Paused {
		s.tellPause(n, process.PausedAt)
	}
}

func firstSeq(trail []recovery.Event) uint64 {
	if len(trail) == 0 {
		return 0
	}
	return trail[0].Seq
}

// tellPause places the pause by its time, since the planner keeps no event number
// for it.
func (s *story) tellPause(n *apptree.Node, wall int64) {
	at := s.facts.state.LastEvent + 1
	for _, p := range s.paragraphs {
		if p.wall > wall {
			at = min(at, p.seq)
		}
	}
	line := fmt.Sprintf("An operator paused %s: it is neither stopped nor restarted.", n.Name)
	s.paragraphs = slices.Insert(s.paragraphs, 0, paragraph{at, wall, []string{line}})
}

// tellIncident tells what began an incident, and how that reached the process n and
// so the subject.
func (s *story) tellIncident(incident *recovery.Incident, n, subject *apptree.Node) {
	event, process := incident.Event, s.facts.state.Processes[n.Name]
	var lines []string
	switch event.Subject {
	case recovery.AboutProcess:
		s.tellBeforeCrash(incident)
		if lines = s.crashLines(incident); !incident.Blameless {
			s.crashed = s.facts.def.Node(apptree.Name(event.Name))
		}
	case recovery.AboutHost:
		lines = []string{fmt.Sprintf("The monitor on %s said that its host is shutting down, so the processes there had to stop.", event.Name)}
		if event.Code != recovery.HostLeaving {
			lines = []string{sentence(fmt.Sprintf("The monitor on %s said that its host is unfit, so %s", event.Name, event.Reason))}
		}
	default:
		lines = []string{sentence(commandWords(event))}
	}
	path := StopPaths{}.path(s.facts.def.Node(process.Via), n)
	switch {
	case event.Verb == recovery.Define && process.Via == n.Name && process.Cause == "":
		lines = append(lines, fmt.Sprintf("It brought %s in.", n.Name))
	case event.Verb == recovery.Define:
		lines = append(lines, fmt.Sprintf("It changes %s, or where that may run.", process.Via))
	case event.Verb == recovery.Start, event.Verb == recovery.Clear, event.Verb == recovery.Halt, event.Name == string(n.Name):
		path = nil
	case event.Subject == recovery.AboutProcess && len(path) > 0 && !s.covers(path[0], event.Name):
		lines = append(lines, fmt.Sprintf("%s runs together with %s, so it had to move too.", path[0].Name, event.Name))
	}
	if i := slices.IndexFunc(path, subject.Contains); i >= 0 {
		path = path[:i+1]
	}
	lines = append(lines, pathLines(path)...)
	if event.Verb != recovery.Define && event.Index < s.facts.state.DefinedAt && len(lines) > 1 {
		lines = append(lines, "The definition has changed since; these links are those of the present one.")
	}
	s.tell(event, lines...)
}

func (s *story) covers(root *apptree.Node, name string) bool {
	n := s.facts.def.Node(apptree.Name(name))
	return n == nil || root.Contains(n)
}

// tellBeforeCrash tells what came before a crash: trouble on its host, or the first
// crash of a series.
func (s *story) tellBeforeCrash(incident *recovery.Incident) {
	if len(incident.Trail) > 0 {
		s.tellHost(incident.Trail)
		if now := s.facts.state.Trails[incident.Event.Host]; firstSeq(now) == firstSeq(incident.Trail) {
			s.tellHost(now)
		}
	}
	if first := incident.First; first != nil {
		s.tell(*first, fullStop(fmt.Sprintf("%s first crashed on %s: %s", first.Name, first.Host, first.Reason)))
	}
}

func (s *story) crashLines(incident *recovery.Incident) []string {
	event := incident.Event
	who := event.Name
	if event.PID != 0 {
		who += fmt.Sprintf(" (pid %d)", event.PID)
	}
	line := map[recovery.Witness]string{
		recovery.ItsMonitor:   fmt.Sprintf("The monitor on %s saw %s crash", event.Host, who),
		recovery.ItsObservers: fmt.Sprintf("The observers of its check found %s on %s failing", who, event.Host),
		recovery.TheDeciders:  fmt.Sprintf("The deciders counted %s on %s as crashed", who, event.Host),
	}[incident.Witness]
	lines := []string{sentence(line + ": " + event.Reason)}
	if incident.Crashes > 1 {
		lines = append(lines, fmt.Sprintf("That made %d crashes with no healthy run between them.", incident.Crashes))
	}
	if incident.Spent {
		lines = append(lines, fmt.Sprintf("With that, %s was given up on %s.", event.Name, event.Host))
	}
	n := s.facts.def.Node(apptree.Name(event.Name))
	switch {
	case n == nil || n.Process == nil:
		return lines
	case s.facts.state.Processes[n.Name].Unrecovered:
		return append(lines, "It is paused, so nothing was done about that.")
	}
	return append(lines, escalationLines(n)...)
}

// tellHost tells the events of a host's trail.
func (s *story) tellHost(events []recovery.Event) {
	was := aggregate.Up
	for i, event := range events {
		var line string
		switch {
		case event.Subject == recovery.AboutCommand:
			s.tell(event, sentence(commandWords(event)))
			continue
		case event.State == aggregate.Crashed && was != aggregate.Crashed && event.UnheardBy != "":
			line = fmt.Sprintf("The deciders on %s stopped hearing the monitor on %s", event.UnheardBy, event.Name)
		case event.State == aggregate.Crashed && was != aggregate.Crashed:
			line = fmt.Sprintf("The deciders agreed that they no longer hear the monitor on %s", event.Name)
		case event.State == aggregate.Up && was != aggregate.Up:
			line = fmt.Sprintf("The deciders heard the monitor on %s again", event.Name)
		case event.Reason == "" && i == 0:
			line = fmt.Sprintf("The deciders heard the monitor on %s", event.Name)
		default:
			line = fmt.Sprintf("Host %s: %s", event.Name, cmp.Or(event.Reason, "it is "+event.State.String()))
		}
		was = event.State
		s.tell(event, sentence(line))
	}
}

// tellOwnEvents tells the newest events of the node itself, from the sequence number
// since on.
func (s *story) tellOwnEvents(n *apptree.Node, since uint64) {
	var events []recovery.Event
	for _, event := range s.facts.state.Events {
		if event.Seq >= since && event.Name == string(n.Name) && (event.Subject == recovery.AboutApp || event.Subject == recovery.AboutProcess) {
			events = append(events, event)
		}
	}
	dropped := len(s.facts.state.Events) > 0 && s.facts.state.Events[0].Seq > max(since, 1)
	if dropped {
		s.paragraphs = append(s.paragraphs, paragraph{s.facts.state.Events[0].Seq - 1, 0, []string{"(Some events of this time are no longer kept.)"}})
	}
	if shown := s.facts.all[n.Position].Shown; dropped && len(events) == 0 && shown.Since != 0 && shown.Since >= s.beginning() {
		// The events are gone, but the planner still knows when the present state began.
		event := recovery.Event{Seq: s.facts.state.LastEvent + 1, Wall: shown.Since, Name: string(n.Name), State: shown.State, Host: s.facts.nodeState(n).Host}
		if shown.State != aggregate.Crashed {
			s.paragraphs = append(s.paragraphs, paragraph{event.Seq, event.Wall, []string{eventWords(event, n)}})
		}
	}
	for _, event := range events[max(len(events)-mostOwnEvents, 0):] {
		// An application's crash has been told already, with the crash of its critical
		// member.
		if n.Process != nil || event.State != aggregate.Crashed {
			s.tell(event, eventWords(event, n))
		}
	}
}

// beginning returns the earliest time that the story tells of, or zero.
func (s *story) beginning() (wall int64) {
	for _, p := range s.paragraphs {
		if p.wall != 0 && (wall == 0 || p.wall < wall) {
			wall = p.wall
		}
	}
	return wall
}

func eventWords(event recovery.Event, n *apptree.Node) string {
	words := map[aggregate.State]string{
		aggregate.Starting: "was started", aggregate.Up: "was ready", aggregate.Stopping: "was told to stop", aggregate.Down: "was gone",
		aggregate.Crashed: "crashed", aggregate.Unknown: "went out of sight", aggregate.Untrusted: "became untrusted",
	}[event.State]
	if n.App != nil {
		words = cmp.Or(map[aggregate.State]string{
			aggregate.Starting: "was starting", aggregate.Up: "was up", aggregate.Stopping: "began to shut down", aggregate.Down: "was down",
		}[event.State], words)
	}
	line := event.Name + " " + words
	if event.Host != "" && event.State != aggregate.Untrusted {
		line += " on " + string(event.Host)
	}
	if event.State == aggregate.Up && event.PID != 0 {
		line += fmt.Sprintf(", as pid %d", event.PID)
	}
	if event.State == aggregate.Crashed && event.Reason != "" {
		line += ": " + event.Reason
	}
	return fullStop(line)
}

// tellOthers sums up what an incident did to the processes other than the subject.
func (s *story) tellOthers(incident *recovery.Incident, subject *apptree.Node) {
	for _, done := range []struct {
		state aggregate.State
		words string
	}{{aggregate.Stopping, "Coppice stopped"}, {aggregate.Starting, "Coppice started"}} {
		var first recovery.Event
		var names []string
		told := map[string]bool{string(subject.Name): true}
		for _, event := range s.facts.state.Events {
			if event.Incident != incident.ID || event.State != done.state || told[event.Name] {
				continue
			}
			if told[event.Name] = true; names == nil {
				first = event
			}
			names = append(names, fmt.Sprintf("%s on %s", event.Name, event.Host))
		}
		if len(names) == 1 {
			s.tell(first, fmt.Sprintf("%s %s.", done.words, names[0]))
		} else if len(names) > 1 {
			s.tell(first, fmt.Sprintf("From then on %s, in this order: %s.", done.words, list(names)))
		}
	}
}

// tellConsequences tells the present state of the processes that a host's trouble
// has affected, from the sequence number since on.
func (s *story) tellConsequences(host apptree.HostName, since uint64) {
	var fates []string
	for _, name := range slices.Sorted(maps.Keys(s.facts.state.Processes)) {
		process := s.facts.state.Processes[name]
		incident := s.facts.state.Incidents[process.Incident]
		affected := incident != nil && incident.Event.Seq >= since && (len(incident.Trail) > 0 && incident.Event.Host == host ||
			incident.Event.Subject != recovery.AboutProcess && incident.Event.Name == string(host))
		if !affected && (process.Host != host || s.facts.state.Hosts[host].State == aggregate.Up) {
			continue
		}
		fate := fmt.Sprintf("%s is %s", name, process.Shown.State)
		if process.Live() {
			fate += " on " + string(process.Host)
		}
		fates = append(fates, fate)
	}
	if len(fates) > 0 {
		s.paragraphs = append(s.paragraphs, paragraph{s.facts.state.LastEvent + 1, 0, []string{fmt.Sprintf("Of what this touched, now %s.", list(fates))}})
	}
}

func list(words []string) string {
	if len(words) > mostNames {
		return fmt.Sprintf("%s and %d more", strings.Join(words[:mostNames], ", "), len(words)-mostNames)
	}
	return strings.Join(words, ", ")
}

// sentence adds a capital and a full stop. Text that begins with a name needs
// fullStop instead, since a name's case must not change.
func sentence(text string) string { return fullStop(strings.ToUpper(text[:1]) + text[1:]) }

func fullStop(text string) string { return strings.TrimSuffix(text, ".") + "." }
