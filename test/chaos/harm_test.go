package chaos

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/recovery"
)

// aftermath is how long a round's faults may still do harm once all looked well:
// a lease that was not renewed in time ends within that.
const aftermath = lease

// fence is a call of the fence agent.
type fence struct {
	host apptree.HostName
	at   time.Duration
}

// record is what was done in one round.
type record struct {
	began, healed, settled time.Duration
	quiet                  bool
	hits                   []hitFault
	stalls                 stalls
	commands               []call
}

func (r *record) causesBefore(moment time.Duration) causes {
	return causes{
		hits:   slices.DeleteFunc(slices.Clone(r.hits), func(b hitFault) bool { return b.at > moment }),
		stalls: slices.DeleteFunc(slices.Clone(r.stalls), func(s stall) bool { return s.from > moment }),
		healed: r.healed,
	}
}

// justifiesUntil returns the last moment at which the round may end a copy or a host.
func (r *record) justifiesUntil() time.Duration {
	if slices.ContainsFunc(hosts, r.causesBefore(r.settled).mayLoseLease) {
		return r.settled + aftermath
	}
	return r.settled
}

// history has the rounds so far. Its checks judge what happened up to the end of the last.
type history []*record

// judged returns the moment up to which the checks have been made before.
func (h history) judged() time.Duration {
	if len(h) < 2 {
		return h[0].began
	}
	return h[len(h)-2].settled
}

func (h history) isNew(moment time.Duration) bool {
	return h.judged() < moment && moment <= h[len(h)-1].settled
}

func (h history) justifiesUntil() (last time.Duration) {
	for _, r := range h {
		last = max(last, r.justifiesUntil())
	}
	return last
}

// inForce returns the rounds that may have done harm at that moment or later.
func (h history) inForce(moment time.Duration) history {
	return slices.DeleteFunc(slices.Clone(h), func(r *record) bool { return r.justifiesUntil() < moment })
}

// checkFences fails on a fence that no fault justified.
func (h history) checkFences(fences []fence) error {
	for _, f := range fences {
		if h.isNew(f.at) && !slices.ContainsFunc(h.inForce(f.at), func(r *record) bool { return r.causesBefore(f.at).mayBeFenced(f.host) }) {
			return fmt.Errorf("nothing justified the fence of %s at %.3f", f.host, f.at.Seconds())
		}
	}
	return nil
}

// checkRestarts fails on a start that no fault, fence or command justified.
func (h history) checkRestarts(trace apptrace.Trace, fences []fence) error {
	for i, e := range trace {
		if e.Event != apptrace.Start || !h.isNew(e.Time) {
			continue
		}
		// What counts is when the copy before it ended, however long the recovery took.
		before, _ := trace[:i].Name(e.Name).Last()
		if !slices.ContainsFunc(h.inForce(max(before.Time, h.judged())), func(r *record) bool { return r.justifies(e, trace[:i], fences) }) {
			return fmt.Errorf("nothing justified %v, after %v", e, before)
		}
	}
	return nil
}

func (r *record) justifies(start apptrace.Entry, earlier apptrace.Trace, fences []fence) bool {
	if slices.ContainsFunc(r.commands, func(c call) bool {
		return c.target == startedBy[start.Name] && c.verb != recovery.Stop && c.outcome != notTaken && c.began < start.Time
	}) {
		return true
	}
	causes := r.causesBefore(start.Time)
	for _, f := range fences {
		// Whether the fence itself was justified is for checkFences to say.
		if r.began <= f.at && f.at <= start.Time {
			causes.hits = append(causes.hits, hitFault{fault: fault{kind: powerOff, host: f.host}, at: f.at})
		}
	}
	for _, origin := range traced {
		if origin != start.Name && !slices.Contains(takesAlong[origin], start.Name) {
			continue
		}
		if slices.ContainsFunc(hostsSince(r.began, earlier.Name(origin)), func(host apptree.HostName) bool {
			// It may be sent to a host that has just failed, and be lost there before it writes a line.
			lostOnTheWay := slices.ContainsFunc(followers[origin], func(next apptree.HostName) bool { return causes.mayCrash(origin, next) })
			return causes.mayCrash(origin, host) || causes.mayMove(origin, host) && (origin == start.Name || lostOnTheWay)
		}) {
			return true
		}
	}
	return false
}

// hostsSince returns where a process was at the mark, and has been since.
func hostsSince(mark time.Duration, lines apptrace.Trace) (found []apptree.HostName) {
	for _, e := range lines.Event(apptrace.Start) {
		if e.Time <= mark {
			found = nil
		}
		found = append(found, apptree.HostName(e.Host))
	}
	return found
}

// roundWith is a round from second 10 to 16, whose faults strike at 10 and are healed at 15.
func roundWith(faults ...fault) *record {
	r := &record{began: 10 * time.Second, healed: 15 * time.Second, settled: 16 * time.Second}
	for i, f := range faults {
		r.hits = append(r.hits, hitFault{fault: f, at: r.began + time.Duration(i)})
	}
	return r
}

func on(host apptree.HostName, k kind) fault { return fault{kind: k, host: host} }

func onDaemon(host apptree.HostName, k kind, daemon statedir.Daemon) fault {
	return fault{kind: k, host: host, daemon: daemon}
}

// restartAt returns a trace in which all run where they first start, until one restarts.
func restartAt(moment time.Duration, name string) apptrace.Trace {
	trace := traceOf("db start h4 1", "api start h2 1", "mailer start h2 1", "reports start h3 1", "cache start h5 1", "bell start h1 1", "cron start h3 1")
	last, _ := trace.Name(name).Last()
	next := last
	last.Event, last.Time = apptrace.Alive, moment-tick
	next.Incarnation, next.Time = 2, moment
	return append(trace, last, next)
}

func TestTheRestartOracleCanFail(t *testing.T) {
	const monitor, guard, decider = statedir.Monitor, statedir.Guard, statedir.Decider
	blip := fault{kind: cutAll, lasts: lease}
	for name, test := range map[string]struct {
		faults         []fault
		may, mayNotEnd []string
	}{
		"no fault":                       {nil, nil, []string{"db", "bell"}},
		"a killed process":               {[]fault{{kind: killProcess, process: "db"}}, []string{"db", "api", "reports"}, []string{"cache"}},
		"one that is not critical":       {[]fault{{kind: killProcess, process: "mailer"}}, []string{"mailer"}, []string{"api", "db"}},
		"a killed monitor":               {[]fault{onDaemon("h2", killDaemon, monitor)}, nil, []string{"api", "mailer"}},
		"one that cannot come back":      {[]fault{on("h3", hangExec), onDaemon("h3", killDaemon, monitor)}, []string{"cron"}, []string{"reports"}},
		"a killed decider":               {[]fault{onDaemon("h2", killDaemon, decider)}, nil, []string{"api"}},
		"a killed guard on a sick host":  {[]fault{on("h2", exhaustDescriptors), onDaemon("h2", killGuard, guard)}, nil, []string{"api", "mailer"}},
		"exhaustion":                     {[]fault{on("h2", exhaustTasks), on("h2", exhaustDescriptors)}, nil, []string{"api", "mailer"}},
		"a restart without DNS":          {[]fault{{kind: loseDNS}, onDaemon("h2", killDaemon, monitor)}, nil, []string{"api", "mailer"}},
		"a cut of all links":             {[]fault{blip}, []string{"cache", "reports"}, []string{"bell"}},
		"a very short one":               {[]fault{{kind: cutAll, lasts: tick}}, nil, []string{"cache"}},
		"one broken link":                {[]fault{{kind: cut, host: "h5", other: "h1"}}, nil, []string{"cache"}},
		"two":                            {[]fault{{kind: cut, host: "h5", other: "h1"}, {kind: cut, host: "h2", other: "h5"}}, []string{"cache"}, []string{"cron"}},
		"an isolated host":               {[]fault{on("h3", isolate)}, []string{"cron"}, []string{"reports", "cache"}},
		"a host without power":           {[]fault{on("h3", powerOff)}, []string{"cron", "reports"}, []string{"db"}},
		"a lost carrier":                 {[]fault{on("h2", loseCarrier)}, []string{"api"}, []string{"db", "mailer", "cache"}},
		"one, and a frozen standby":      {[]fault{on("h3", freezeHost), on("h2", loseCarrier)}, []string{"api", "db"}, []string{"bell"}},
		"a frozen standby alone":         {[]fault{on("h3", freezeHost)}, nil, []string{"api", "db"}},
		"a carrier that nothing follows": {[]fault{on("h3", loseCarrier)}, nil, []string{"cron"}},
	} {
		h := history{roundWith(test.faults...)}
		for _, process := range test.may {
			wantVerdict(t, name+", "+process, h.checkRestarts(restartAt(12*time.Second, process), nil), "")
		}
		for _, process := range test.mayNotEnd {
			wantVerdict(t, name+", "+process, h.checkRestarts(restartAt(12*time.Second, process), nil), "nothing justified")
		}
	}
}

func TestOnlyACauseAtTheRightTimeJustifiesARestart(t *testing.T) {
	const at = 12 * time.Second
	commanded := func(verb recovery.Verb, o outcome) history {
		r := roundWith()
		r.commands = []call{{verb: verb, target: "bell", outcome: o}}
		return history{r}
	}
	wantVerdict(t, "a command", commanded(recovery.Restart, unknown).checkRestarts(restartAt(at, "bell"), nil), "")
	wantVerdict(t, "one for another", commanded(recovery.Restart, confirmed).checkRestarts(restartAt(at, "cron"), nil), "nothing justified")
	wantVerdict(t, "one not taken", commanded(recovery.Restart, notTaken).checkRestarts(restartAt(at, "bell"), nil), "nothing justified")
	wantVerdict(t, "a stop", commanded(recovery.Stop, confirmed).checkRestarts(restartAt(at, "bell"), nil), "nothing justified")
	wantVerdict(t, "a fence", history{roundWith()}.checkRestarts(restartAt(at, "bell"), []fence{{"h1", at - tick}}), "")

	late := roundWith(on("h5", isolate))
	late.hits[0].at = at + tick
	wantVerdict(t, "a later fault", history{late}.checkRestarts(restartAt(at, "cache"), nil), "nothing justified")

	two := history{roundWith(on("h5", isolate)), {began: 16 * time.Second, settled: 30 * time.Second}}
	wantVerdict(t, "the aftermath", two.checkRestarts(restartAt(17*time.Second, "cache"), nil), "")
	wantVerdict(t, "an old fault", two.checkRestarts(restartAt(20*time.Second, "cache"), nil), "nothing justified")
}

func TestTheFenceOracleCanFail(t *testing.T) {
	const monitor, guard, decider = statedir.Monitor, statedir.Guard, statedir.Decider
	for name, test := range map[string]struct {
		faults    []fault
		justified bool
	}{
		"no fault":                         {nil, false},
		"a frozen host":                    {[]fault{on("h4", freezeHost)}, true},
		"another frozen host":              {[]fault{on("h1", freezeHost)}, false},
		"a frozen monitor":                 {[]fault{onDaemon("h4", freezeDaemon, monitor)}, true},
		"a killed monitor":                 {[]fault{onDaemon("h4", killDaemon, monitor)}, false},
		"a killed guard":                   {[]fault{onDaemon("h4", killGuard, guard)}, false},
		"both":                             {[]fault{onDaemon("h4", killGuard, guard), onDaemon("h4", killDaemon, monitor)}, true},
		"exhaustion":                       {[]fault{on("h4", exhaustTasks), on("h4", exhaustDescriptors)}, false},
		"a cut of all links and slow stop": {[]fault{{kind: slowStop}, {kind: loseDNS}, {kind: cutAll, lasts: lease}}, false},
		"a lost quorum":                    {[]fault{onDaemon("h2", freezeDaemon, decider), on("h3", powerOff)}, false},
		"one broken link":                  {[]fault{{kind: cut, host: "h4", other: "h1"}}, false},
		"two":                              {[]fault{{kind: cut, host: "h4", other: "h1"}, {kind: cutOneWay, host: "h4", other: "h2"}}, true},
	} {
		words := "nothing justified the fence of h4"
		if test.justified {
			words = ""
		}
		wantVerdict(t, name, history{roundWith(test.faults...)}.checkFences([]fence{{"h4", 14 * time.Second}}), words)
	}
	brief := roundWith(on("h4", isolate))
	brief.healed = brief.began + lease/4
	wantVerdict(t, "a brief isolation", history{brief}.checkFences([]fence{{"h4", 14 * time.Second}}), "nothing justified")
}
