package chaos

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/nshost"
)

type kind string

const (
	killProcess        kind = "kill-process"
	killDaemon         kind = "kill-daemon"
	killGuard          kind = "kill-guard"
	freezeDaemon       kind = "freeze-daemon"
	freezeHost         kind = "freeze-host"
	powerOff           kind = "power-off"
	isolate            kind = "isolate"
	cut                kind = "cut"
	cutOneWay          kind = "cut-one-way"
	cutAll             kind = "cut-all"
	loss               kind = "loss"
	exhaustTasks       kind = "exhaust-tasks"
	exhaustDescriptors kind = "exhaust-descriptors"
	hangExec           kind = "hang-exec"
	loseDNS            kind = "lose-dns"
	loseCarrier        kind = "lose-carrier"
	slowStop           kind = "slow-stop"
)

var kinds = []kind{
	killProcess, killDaemon, killGuard, freezeDaemon, freezeHost, powerOff, isolate, cut, cutOneWay, cutAll, loss,
	exhaustTasks, exhaustDescriptors, hangExec, loseDNS, loseCarrier, slowStop,
}

// quietRounds lists the faults of the quiet rounds, which strike a single host. They
// justify few restarts or none, and so a needless one shows. In the other rounds, the
// storms, so many faults pile up that almost any restart is justified.
var quietRounds = [][]kind{
	{killDaemon},
	{killGuard},
	{exhaustTasks},
	{exhaustTasks, killGuard},
	{exhaustDescriptors},
	{exhaustDescriptors, killGuard},
	{hangExec, killGuard},
	{loseDNS},
	{loseDNS, killDaemon},
	{loseDNS, cutAll},
	{slowStop, cutAll},
	{loseCarrier},
	{killProcess},
}

// fault lasts until its round is healed, unless it is a cutAll.
type fault struct {
	kind        kind
	host, other apptree.HostName
	daemon      statedir.Daemon
	process     string
	// aimed says that it strikes the host on which the process then runs.
	aimed   bool
	percent int
	link    nshost.LinkState
	// lasts is the length of a cutAll, or of each slow stop.
	lasts time.Duration
	// then is the pause that follows.
	then time.Duration
}

func (f fault) String() string {
	target := string(f.host)
	switch f.kind {
	case killProcess:
		target = fmt.Sprintf("%s on %s", f.process, f.host)
	case killDaemon, freezeDaemon, exhaustDescriptors, hangExec:
		target = fmt.Sprintf("%s on %s", f.daemon, f.host)
	case cut, cutOneWay:
		target = fmt.Sprintf("%s to %s", f.host, f.other)
	case loss:
		target = fmt.Sprintf("%d%%", f.percent)
	case loseCarrier:
		target = fmt.Sprintf("%s (%s)", f.host, f.link)
	case loseDNS:
		target = "everywhere"
	case cutAll, slowStop:
		target = fmt.Sprintf("of %s", f.lasts.Round(time.Millisecond))
	default:
	}
	return fmt.Sprintf("%s %s, then wait %s", f.kind, target, f.then)
}

// signals reports whether the fault kills or freezes that daemon.
func (f fault) signals(daemon statedir.Daemon) bool {
	return f.daemon == daemon && (f.kind == killDaemon || f.kind == killGuard || f.kind == freezeDaemon)
}

// disables reports whether the fault keeps a monitor or guard from acting.
func (f fault) disables() bool {
	return f.signals(statedir.Monitor) || f.signals(statedir.Guard) || f.kind == exhaustDescriptors && f.daemon == statedir.Monitor
}

// round is what happens between two healings.
type round struct {
	faults []fault
	// quiet says that the faults are those of one of quietRounds, and that the operators only read.
	quiet bool
}

// deck is dealt to its end before it is shuffled again, so that even a short run has variety.
type deck[T any] struct{ all, left []T }

func (d *deck[T]) deal(random *rand.Rand) (card T) {
	if len(d.left) == 0 {
		d.left = slices.Clone(d.all)
		random.Shuffle(len(d.left), func(i, j int) { d.left[i], d.left[j] = d.left[j], d.left[i] })
	}
	card, d.left = d.left[0], d.left[1:]
	return card
}

// schedule depends on its seed alone.
type schedule struct {
	random      *rand.Rand
	kinds       deck[kind]
	quietRounds deck[[]kind]
	rounds      int
}

func newSchedule(seed uint64) *schedule {
	return &schedule{
		random: rand.New(rand.NewPCG(seed, 0)),
		kinds:  deck[kind]{all: append([]kind{killProcess, killProcess, killDaemon}, kinds...)}, quietRounds: deck[[]kind]{all: quietRounds},
	}
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func between(random *rand.Rand, least, most time.Duration) time.Duration {
	return (least + time.Duration(random.Int64N(int64(most-least)))).Round(time.Millisecond)
}

// next returns two quiet rounds, then four storms, and so on.
func (s *schedule) next() round {
	if s.rounds++; s.rounds%6 == 1 || s.rounds%6 == 2 {
		return round{faults: s.quietRound(), quiet: true}
	}
	return round{faults: s.storm()}
}

// quietRound lasts long enough for a lease to end, and for the test to see a dead service.
func (s *schedule) quietRound() (faults []fault) {
	for _, k := range s.quietRounds.deal(s.random) {
		f := s.draw(k)
		if len(faults) > 0 {
			f.host = faults[0].host
		}
		if !slices.Contains(deciders, f.host) && f.daemon == statedir.Decider {
			f.daemon = statedir.Monitor
		}
		f.aimed = k == loseCarrier
		faults = append(faults, f)
	}
	faults[len(faults)-1].then = between(s.random, 3*lease/2, 5*lease/2)
	return faults
}

// storm may be healed before, around or after the end of a lease. Its faults
// often pile up on one host, since a sick host shows it only when it has to act.
func (s *schedule) storm() (faults []fault) {
	for range 1 + s.random.IntN(5) {
		for k := s.kinds.deal(s.random); ; {
			f := s.draw(k)
			if len(faults) > 0 && s.random.IntN(3) == 0 {
				f.host = faults[len(faults)-1].host
			}
			if withinAssumptions(f, faults) {
				faults = append(faults, f)
				break
			}
		}
	}
	faults[len(faults)-1].then = between(s.random, lease/4, 5*lease/2)
	return faults
}

func (s *schedule) draw(k kind) fault {
	f := fault{
		kind: k, host: pick(s.random, hosts), other: pick(s.random, hosts), process: pick(s.random, traced),
		daemon:  pick(s.random, []statedir.Daemon{statedir.Monitor, statedir.Guard, statedir.Decider}),
		percent: 5 + s.random.IntN(36), then: between(s.random, 0, lease/3),
	}
	switch k {
	case killDaemon, hangExec:
		f.daemon = pick(s.random, []statedir.Daemon{statedir.Monitor, statedir.Decider})
	case killGuard:
		f.daemon = statedir.Guard
	case loseCarrier:
		f.process, f.aimed = pick(s.random, slices.Sorted(maps.Keys(followers))), s.random.IntN(2) == 0
		f.link = pick(s.random, []nshost.LinkState{nshost.NoCarrier, nshost.SetDown})
	case cutAll:
		f.lasts = between(s.random, lease/20, 3*lease/2)
	case slowStop:
		f.lasts = between(s.random, lease, 5*lease/2)
	default:
	}
	return f
}

// withinAssumptions leaves on each host a monitor, a guard or a fence agent that can act.
func withinAssumptions(f fault, earlier []fault) bool {
	switch f.kind {
	case freezeHost:
		return slices.Contains(fenceable, f.host)
	case cut, cutOneWay:
		return f.host != f.other
	case killDaemon, killGuard, freezeDaemon, exhaustDescriptors, hangExec:
		if f.daemon == statedir.Decider {
			return slices.Contains(deciders, f.host)
		}
		return !f.disables() || slices.Contains(fenceable, f.host) ||
			!slices.ContainsFunc(earlier, func(e fault) bool { return e.disables() && e.host == f.host })
	default:
		return true
	}
}

func TestASeedGivesOneSchedule(t *testing.T) {
	a, b, other := newSchedule(7), newSchedule(7), newSchedule(8)
	differs := false
	for range 100 {
		round := a.next()
		if again := b.next(); !slices.Equal(round.faults, again.faults) {
			t.Fatalf("%v, and then %v", round, again)
		}
		differs = differs || !slices.Equal(round.faults, other.next().faults)
	}
	if !differs {
		t.Error("another seed gives the same schedule")
	}
}
