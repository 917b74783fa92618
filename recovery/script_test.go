package recovery_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

var update = flag.Bool("update", false, "rewrite the transcripts in testdata")

// TestScripts runs testdata/*.txt. A line that begins with ">" holds commands
// (see script.do), separated by semicolons. Lines with "|" are its definition,
// and the indented lines after it are its transcript. After "> brief" the
// transcript has only goals, one line for each entry.
//
// Monitors obey every goal at once, except on a lost host and for the
// processes named in "hold".
func TestScripts(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txt"), func(t *testing.T) {
			text := string(must(os.ReadFile(file)))
			want := strings.Split(text, "\n")
			got := (&script{t: t}).run(want)
			if *update {
				if err := os.WriteFile(file, []byte(strings.Join(got, "\n")), 0o644); err != nil {
					t.Fatal(err)
				}
				return
			}
			for i := range max(len(got), len(want)) {
				if i >= len(got) || i >= len(want) || got[i] != want[i] {
					t.Fatalf("%s:%d: got\n%s\nwant\n%s", file, i+1, excerpt(got, i), excerpt(want, i))
				}
			}
		})
	}
}

func excerpt(lines []string, from int) string {
	return strings.Join(lines[min(from, len(lines)):min(from+8, len(lines))], "\n")
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type script struct {
	t       *testing.T
	planner *recovery.Planner
	now     time.Duration
	hosts   []string
	held    map[apptree.Name]bool
	goals   map[apptree.Name]recovery.Goal
	// states holds what each node has shown since the last "states".
	states   map[string][]string
	commands int
	// proposal is the last "propose", and voteIndex names the last vote that was opened.
	proposal  recovery.CommandID
	voteIndex uint64
	brief     bool
	output    []string
}

func (s *script) run(lines []string) (result []string) {
	for i := 0; i < len(lines); i++ {
		line := lines[i]
		if strings.HasPrefix(line, "  ") {
			continue
		}
		result = append(result, line)
		commands, found := strings.CutPrefix(line, "> ")
		if !found {
			if line != "" && line[0] != '#' {
				s.t.Fatalf("line %d is neither command, comment nor transcript: %q", i+1, line)
			}
			continue
		}
		body := ""
		for ; i+1 < len(lines) && strings.HasPrefix(lines[i+1], "|"); i++ {
			result, body = append(result, lines[i+1]), body+lines[i+1][1:]+"\n"
		}
		s.output = nil
		commands, s.brief = strings.CutPrefix(commands, "brief ")
		for command := range strings.SplitSeq(commands, ";") {
			words := strings.Fields(command)
			s.do(words[0], words[1:], body)
			s.letMonitorsAct()
		}
		if s.output == nil {
			s.say("nothing")
		}
		result = append(result, s.output...)
	}
	return result
}

func (s *script) say(format string, args ...any) {
	s.output = append(s.output, "  "+fmt.Sprintf(format, args...))
}

func (s *script) do(verb string, args []string, body string) {
	switch verb {
	case "define": // HOST...
		s.hosts = args
		s.found(s.source(body))
	case "load": // FILE
		s.found(string(must(os.ReadFile(args[0]))))
	case "host": // up|lost|leaseless|lapsed|cleared|leaving HOST...
		s.seeHosts(args[0], args[1:])
	case "crash", "hang", "exit", "ready", "gone", "unfit-here", "unfit", "fail-check", "unstarted", "crash-early", "exit-early": // PROCESS...
		s.observe(verb, args)
	case "hold", "release": // PROCESS...
		for _, name := range args {
			s.held[apptree.Name(name)] = verb == "hold"
		}
	case "elapse": // DURATION
		s.elapse(s.now + must(time.ParseDuration(args[0])))
	case "timer":
		due, _ := s.planner.Deadline()
		s.elapse(max(due, s.now))
	case "revoke", "expire", "call-fence", "fence-ok", "fence-failed": // HOST
		s.stepLease(verb, apptree.HostName(args[0]))
	case "start", "stop", "restart", "clear", "halt", "boot", "apply": // [NAME [ID]]
		s.command(recovery.Verb(verb), args, body)
	case "pause", "resume": // [NAME]
		s.command(recovery.Verb(verb), args, body)
	case "move": // NAME HOST
		s.order(recovery.Command{Verb: recovery.Move, Name: apptree.Name(args[0]), Host: apptree.HostName(args[1])})
	case "drain", "undrain", "fence", "confirm-off": // HOST
		s.order(recovery.Command{Verb: recovery.Verb(verb), Host: apptree.HostName(args[0])})
	case "propose": // [DIGEST]; an apply on which nobody votes yet
		s.proposal = s.order(recovery.Command{Verb: recovery.Define, Source: s.source(body), Replaces: strings.Join(args, "")})
	case "vote": // [REFUSAL...]
		s.apply(recovery.Entry{Ballot: &recovery.Ballot{Index: s.voteIndex, Refusal: strings.Join(args, " ")}})
	case "seat":
		s.seat()
	case "rules": // NUMBER
		s.apply(recovery.Entry{Rules: recovery.Rules(must(strconv.Atoi(args[0])))})
	case "lacks": // HOST [PROCESS...]
		s.seeCondition(args[0], recovery.Condition{Lacks: lacking(args[1:])})
	case "unguarded": // HOST
		s.seeCondition(args[0], recovery.Condition{Unguarded: "it has no guard"})
	case "fail-every": // PERIOD TIMES PROCESS
		s.endEvery("crash", must(time.ParseDuration(args[0])), must(strconv.Atoi(args[1])), args[2])
	case "exit-every": // PERIOD TIMES PROCESS
		s.endEvery("exit", must(time.ParseDuration(args[0])), must(strconv.Atoi(args[1])), args[2])
	case "reprieve": // PROCESS
		goal, _ := s.planner.Goal(apptree.Name(args[0]))
		s.say("reprieve of %s: %s", args[0], goal.Reprieve)
	case "decider-up": // HOST...
		for _, name := range args {
			s.apply(recovery.Entry{Deciders: []recovery.DeciderView{{Name: apptree.HostName(name), State: aggregate.Up}}})
		}
	case "decider-lost": // HOST
		s.apply(recovery.Entry{Deciders: []recovery.DeciderView{{Name: apptree.HostName(args[0]), State: aggregate.Crashed}}})
	case "receipt":
		receipt, _ := s.planner.Receipt(s.proposal)
		s.say("receipt: open %t, %s; deciders %v, hosts %v", receipt.Open, orElse(receipt.Refusal, "not refused"), s.planner.State().Members, s.planner.HostNames())
	case "why": // NAME
		s.why(args[0])
	case "forget-events":
		s.forgetEvents()
	case "status":
		s.status()
	case "states": // NAME...
		for _, name := range args {
			s.say("%s: %s", name, orElse(strings.Join(s.states[name], ", "), "untouched"))
		}
		clear(s.states)
	default:
		s.t.Fatalf("unknown command %q", verb)
	}
}

func orElse(text, fallback string) string {
	if text == "" {
		return fallback
	}
	return text
}

// source adds the hosts to a definition written in dotted keys.
func (s *script) source(body string) string {
	for _, host := range s.hosts {
		body = fmt.Sprintf("host.%s.address = %q\n%s", host, host, body)
	}
	if len(s.hosts) > 0 && !strings.Contains(body, "cluster.deciders") {
		body = fmt.Sprintf("cluster.deciders = [%q]\n%s", s.hosts[0], body)
	}
	return body
}

func (s *script) found(source string) {
	def, err := apptree.Parse("script", []byte(source))
	if err != nil {
		s.t.Fatal(err)
	}
	var founders []recovery.Founder
	for _, name := range def.Cluster.Deciders {
		founders = append(founders, recovery.Founder{Name: name, Store: "store"})
	}
	s.planner, s.now = recovery.New(def, founders), 0
	s.held, s.goals, s.states = map[apptree.Name]bool{}, map[apptree.Name]recovery.Goal{}, map[string][]string{}
}

func (s *script) apply(entry recovery.Entry) {
	entry.Time, entry.Wall = s.now, firstWall.Add(s.now).UnixNano()
	result := s.planner.Apply(s.planner.State().Index+1, entry)
	for _, event := range result.Events {
		words := event.Name + " " + event.State.String()
		switch event.Subject {
		case recovery.AboutApp, recovery.AboutProcess:
			s.states[event.Name] = append(s.states[event.Name], event.State.String())
		case recovery.AboutCommand, recovery.AboutRecovery:
			words = string(event.Subject)
		default:
			words = string(event.Subject) + " " + words
		}
		if !s.brief {
			s.say("%s", withReason(words, event.Reason))
		}
	}
	var orders []string
	for _, goal := range result.Goals {
		if old := s.goals[goal.Name]; old.Run != goal.Run || old.Incarnation != goal.Incarnation {
			verb := map[bool]string{true: "run", false: "stop"}[goal.Run]
			orders = append(orders, fmt.Sprintf("%s %s#%d on %s", verb, goal.Name, goal.Incarnation, goal.Host))
		}
		s.goals[goal.Name] = goal
	}
	if len(orders) > 0 {
		s.say("%s => %s", s.now.Round(time.Millisecond), strings.Join(orders, ", "))
	}
}

func withReason(words, reason string) string {
	if reason == "" {
		return words
	}
	return words + " (" + reason + ")"
}

func (s *script) letMonitorsAct() {
	for range 1000 {
		var entry recovery.Entry
		for _, n := range s.planner.Definition().Nodes {
			goal, placed := s.planner.Goal(n.Name)
			if !placed || s.held[n.Name] || s.planner.State().Hosts[goal.Host].State != aggregate.Up {
				continue
			}
			o := s.observation("ready", n.Name)
			if !goal.Run {
				o = s.observation("gone", n.Name)
			} else if n.Process.Oneshot {
				o.State = aggregate.Starting
			}
			if s.planner.IsNews(o) {
				entry.Processes = append(entry.Processes, o)
			}
		}
		if entry.Empty() {
			return
		}
		s.apply(entry)
	}
	s.t.Fatal("the planner never comes to rest")
}

func (s *script) observation(what string, name apptree.Name) recovery.Observation {
	goal, placed := s.planner.Goal(name)
	if !placed {
		s.t.Fatalf("%s %s: it has never been placed", what, name)
	}
	o := map[string]recovery.Observation{
		"crash": {State: aggregate.Crashed, Gone: true, Reason: "exit code 1"},
		"hang":  {State: aggregate.Crashed, Reason: "no heartbeat"},
		"exit":  {State: aggregate.Down, Gone: true, Reason: "exit code 0"},
		"gone":  {State: aggregate.Down, Gone: true},
		"ready": {State: aggregate.Up},

		"crash-early": {State: aggregate.Crashed, Gone: true, Reason: "exit code 1", Unready: true},
		"exit-early":  {State: aggregate.Down, Gone: true, Reason: "exit code 0", Unready: true},

		"unfit-here": {State: aggregate.Crashed, Gone: true, Reason: "not installed", Hopeless: recovery.OnThisHost},
		"unfit":      {State: aggregate.Crashed, Gone: true, Reason: "not configured", Hopeless: recovery.Everywhere},
		"unstarted":  {State: aggregate.Crashed, Gone: true, Reason: "no such program", Unstarted: true},
		"fail-check": {State: aggregate.Crashed, Reason: "its check failed (seen by h1, h3)", Witness: recovery.ItsObservers},
	}[what]
	o.Name, o.Host, o.Incarnation = name, goal.Host, goal.Incarnation
	return o
}

func (s *script) observe(what string, names []string) {
	var entry recovery.Entry
	for _, name := range names {
		o := s.observation(what, apptree.Name(name))
		if !s.planner.IsNews(o) {
			s.t.Fatalf("%s %s: it is past that", what, name)
		}
		entry.Processes = append(entry.Processes, o)
	}
	s.apply(entry)
}

func (s *script) seeHosts(how string, names []string) {
	var entry recovery.Entry
	for _, name := range names {
		host := s.planner.State().Hosts[apptree.HostName(name)]
		view := recovery.HostView{Name: apptree.HostName(name), State: aggregate.Up}
		switch how {
		case "up":
			view.Lease.Holds = host.Epoch
		case "lost":
			view.State, view.Lease = aggregate.Crashed, host.View
			view.UnheardBy = s.hosts[0]
		case "lapsed":
			view.Lease.Lapsed = host.Epoch
		case "cleared":
			view.Lease.Lapsed, view.Lease.Cleared = host.Epoch, host.Epoch
		case "leaving":
			view.Lease.Leaving = true
		case "leaseless":
		default:
			s.t.Fatalf("a host cannot be %q", how)
		}
		entry.Hosts = append(entry.Hosts, view)
	}
	s.apply(entry)
}

func lacking(names []string) map[apptree.Name]string {
	lacks := map[apptree.Name]string{}
	for _, name := range names {
		lacks[apptree.Name(name)] = "interface eth1 has no carrier"
	}
	return lacks
}

func (s *script) seeCondition(host string, condition recovery.Condition) {
	s.apply(recovery.Entry{Conditions: map[apptree.HostName]recovery.Condition{apptree.HostName(host): condition}})
}

// failEvery has a process crash whenever it has been up for the period, and waits
// for its next start. It ends early if the process becomes untrusted.
func (s *script) endEvery(how string, period time.Duration, times int, name string) {
	process := s.planner.State().Processes[apptree.Name(name)]
	for ; times > 0 && process.Outcome != recovery.Distrusted; times-- {
		s.elapse(s.now + period)
		s.observe(how, []string{name})
		for s.letMonitorsAct(); process.Stage != recovery.Ready && process.Outcome != recovery.Distrusted; {
			s.do("timer", nil, "")
		}
	}
}

func (s *script) elapse(until time.Duration) {
	for {
		due, pending := s.planner.Deadline()
		if !pending || due > until {
			s.now = until
			return
		}
		if due <= s.planner.State().Time {
			s.t.Fatalf("the deadline %s has passed", due)
		}
		s.now = due
		s.apply(recovery.Entry{})
		s.letMonitorsAct()
	}
}

func (s *script) stepLease(verb string, host apptree.HostName) {
	steps := []string{"revoke", "expire", "call-fence", "fence-ok", "fence-failed"}
	event := recovery.LeaseEvent{
		Step: recovery.Revoke + recovery.LeaseStep(slices.Index(steps, verb)), Host: host,
		Epoch: s.planner.State().Hosts[host].Epoch, By: apptree.HostName(s.hosts[0]), Call: 1, Reason: "no answer",
	}
	if !s.planner.Takes(event) {
		s.say("%s %s is not taken", verb, host)
	}
	s.apply(recovery.Entry{Leases: []recovery.LeaseEvent{event}})
}

func (s *script) command(verb recovery.Verb, args []string, body string) {
	args = append(args, "", "")
	command := recovery.Command{Verb: verb, Name: apptree.Name(args[0]), ID: recovery.CommandID(args[1])}
	if verb == recovery.Define {
		command.Source = s.source(body)
	}
	if receipt, _ := s.planner.Receipt(s.order(command)); receipt.Open {
		s.apply(recovery.Entry{Ballot: &recovery.Ballot{Index: receipt.Index}})
	}
}

func (s *script) order(command recovery.Command) recovery.CommandID {
	s.commands++
	command.ID = recovery.CommandID(orElse(string(command.ID), fmt.Sprint(s.commands)))
	s.apply(recovery.Entry{Commands: []recovery.Command{command}})
	if receipt, found := s.planner.Receipt(command.ID); !found {
		s.t.Fatalf("%s has no receipt", command.Verb)
	} else if receipt.Refusal != "" {
		s.say("refused: %s", receipt.Refusal)
	} else if receipt.Open {
		s.voteIndex = receipt.Index
	}
	return command.ID
}

// status lists what is not simply up.
func (s *script) status() {
	lines := len(s.output)
	for _, d := range s.planner.Describe() {
		if d.State == aggregate.Up && d.Reason == "" && d.AsWanted {
			continue
		}
		words := fmt.Sprintf("status: %s %s", d.Node.Name, d.State)
		if d.AsWanted {
			words += ", as wanted"
		} else if d.Blocked {
			words += ", blocked"
		}
		s.say("%s", withReason(words, d.Reason))
	}
	if len(s.output) == lines {
		s.say("status: all up")
	}
}
