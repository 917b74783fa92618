package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"coppice/apptree"
)

// plan is the cluster and the faults that a seed draws.
type plan struct {
	lease         time.Duration
	settle        time.Duration
	strategy      apptree.Strategy
	maxSuspicions string
	combine       string
	commit        apptree.CommitForm
	// unit scales the processes' own timeouts, and stays when the lease changes.
	unit     time.Duration
	hosts    []hostPlan
	deciders []apptree.HostName
	nodes    []*nodePlan

	// gentle runs have only faults that must restart no application.
	gentle bool
	// trial, if set, takes the place of the storm.
	trial trial
	// sick runs have resources, and something behind every lease.
	sick bool
	// oldRelease has most deciders begin without the rules for sick hosts.
	oldRelease bool
	faults     []fault
	faultCount int
	// opening, if set, is the first fault, and waits until the cluster is up.
	opening fault
	// ambushed is the percentage of the protocol's moments at which a fault strikes.
	ambushed int
	// outdated has some requests for a lease be behind the times.
	outdated bool
	// stubborn is the percentage of processes that ignore TERM.
	stubborn     int
	bootSpread   time.Duration
	compactAfter uint64
	// encode sends every frame through the real encoding.
	encode bool
	// vast runs are for measuring: they have no limit on events, and fewer checks.
	vast bool
}

type hostPlan struct {
	name            apptree.HostName
	agent, watchdog bool
}

// nodePlan is an application if it has members.
type nodePlan struct {
	name     string
	members  []*nodePlan
	critical bool
	hosts    []apptree.HostName
	// version changes its command.
	version int
	// resource says that an OCF agent runs it.
	resource bool
	// keys are further lines of its table.
	keys []string
}

var leases = []time.Duration{400 * time.Millisecond, time.Second, 2 * time.Second}

func drawPlan(rng *rand.Rand) plan {
	p := plan{
		lease:         pick(rng, leases...),
		commit:        apptree.CommitWeak,
		strategy:      pick(rng, apptree.DST1, apptree.DST2, apptree.DST2, apptree.DST3),
		maxSuspicions: pick(rng, "0", "1", "5", `"never"`),
		combine:       pick(rng, "majority", "majority", "any", "all"),
		gentle:        rng.IntN(10) == 0,
		faultCount:    1 + rng.IntN(14),
		stubborn:      pick(rng, 0, 10, 100),
		compactAfter:  pick[uint64](rng, 4, 16, 64, 1024, 1024),
		encode:        rng.IntN(16) == 0,
	}
	p.unit = p.lease
	p.settle, p.bootSpread = pick(rng, 0, 10*time.Millisecond, p.lease/10), pick(rng, 0, p.lease/4, p.lease*3/2)
	deciders := pick(rng, 1, 1, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 5, 5, 7)
	workers := pick(rng, 1, 2, 2, 3, 3, 4)
	p.ambushed, p.outdated, p.oldRelease = pick(rng, 0, 0, 30), rng.IntN(2) == 0, rng.IntN(6) == 0
	// Each run has a few kinds of fault only, so that they meet each other often.
	for range 1 + rng.IntN(6) {
		p.faults = append(p.faults, pick(rng, faults...))
	}
	agents := 33
	switch theme := rng.IntN(100); {
	case p.gentle:
		p.sick = theme < 25
	case theme < 30:
		p.opening, p.ambushed, p.faultCount, agents = pick(rng, provocations...), 75, min(p.faultCount, 4), 60
		p.faults = append(p.faults[:min(len(p.faults), 2)], p.opening, pick(rng, provocations...))
	case theme < 47:
		// A trial may last a minute, which is cheap only with few deciders and slow beats.
		p.trial, p.sick, p.oldRelease, deciders, workers = pick(rng, trials...), true, false, min(deciders, 3), max(workers, 2)
		p.lease, p.unit, agents = slices.Max(leases), slices.Max(leases), pick(rng, 30, 100, 100)
	case theme < 62:
		p.sick, agents = theme < 56, 60
		p.faults = append(p.faults, pick(rng, sicknesses...), pick(rng, sicknesses...))
	}
	// These runs wait for seconds, which costs most with many deciders.
	if (p.sick || p.opening != nil) && deciders > 5 {
		deciders = 3
	}
	for i := range max(deciders, workers) + rng.IntN(2) {
		agent := rng.IntN(100) < agents
		p.hosts = append(p.hosts, hostPlan{hostName(i), agent, p.sick && !agent || p.trial == nil && rng.IntN(4) == 0})
	}
	for _, i := range rng.Perm(len(p.hosts))[:deciders] {
		p.deciders = append(p.deciders, hostName(i))
	}
	p.drawTrees(rng, workers)
	if p.trial != nil {
		p.drawSubject(rng, workers)
	}
	return p
}

func hostName(i int) apptree.HostName { return apptree.HostName(fmt.Sprintf("h%d", i+1)) }

func (p *plan) machines() (names []apptree.HostName) {
	for _, host := range p.hosts {
		names = append(names, host.name)
	}
	return names
}

func (p *plan) drawTrees(rng *rand.Rand, workers int) {
	// A node depends only on those that were complete before it began, so there is no cycle.
	var done []*nodePlan
	var draw func(depth int, shared []apptree.HostName) *nodePlan
	draw = func(depth int, shared []apptree.HostName) *nodePlan {
		n := &nodePlan{critical: rng.IntN(3) > 0}
		p.nodes = append(p.nodes, n)
		if len(done) > 0 && rng.IntN(4) == 0 {
			n.keys = append(n.keys, fmt.Sprintf("%s = [%q]", pick(rng, "needs", "needs", "after"), pick(rng, done...).name))
		}
		if depth < 2 && len(p.nodes) < 7 && rng.IntN(2+depth) == 0 {
			n.name = fmt.Sprintf("app%d", len(p.nodes))
			n.keys = append(n.keys, fmt.Sprintf("order = %q", pick(rng, "sequence", "sequence", "parallel")))
			if shared == nil && workers > 1 && rng.IntN(4) == 0 {
				shared, n.keys = drawHosts(rng, workers, 2), append(n.keys, "together = true")
			}
			for range 1 + rng.IntN(3) {
				n.members = append(n.members, draw(depth+1, shared))
			}
		} else {
			n.name = fmt.Sprintf("p%d", len(p.nodes))
			p.drawProcess(rng, n, workers, shared)
		}
		done = append(done, n)
		return n
	}
	for range 1 + rng.IntN(3) {
		draw(0, nil)
	}
	if workers > 2 && rng.IntN(4) == 0 {
		p.nodes = append(p.nodes,
			&nodePlan{name: "left", hosts: drawHosts(rng, workers, 2)},
			&nodePlan{name: "right", hosts: drawHosts(rng, workers, 2), keys: []string{`apart = ["left"]`}})
	}
}

func drawHosts(rng *rand.Rand, workers, least int) (hosts []apptree.HostName) {
	for _, i := range rng.Perm(workers)[:least+rng.IntN(workers-least+1)] {
		hosts = append(hosts, hostName(i))
	}
	return hosts
}

func (p *plan) drawProcess(rng *rand.Rand, n *nodePlan, workers int, shared []apptree.HostName) {
	if n.hosts = shared; shared == nil {
		n.hosts = drawHosts(rng, workers, 1)
	}
	key := func(format string, args ...any) { n.keys = append(n.keys, fmt.Sprintf(format, args...)) }
	if p.sick && len(n.hosts) > 1 && rng.IntN(2) == 0 {
		n.resource = true
		key("stop_timeout = %q", pick(rng, longestStopTimeout, min(2*p.lease, longestStopTimeout)))
		return
	}
	switch rng.IntN(12) {
	case 9:
		key("ready = \"notify\"\nstart_retries = 2")
	case 0:
		key("oneshot = true")
	case 1:
		key("restart = %q", pick(rng, "on-failure", "never"))
	case 2, 8:
		key("ready = \"notify\"\nheartbeat = %q", p.lease)
	case 3, 4:
		key("check = [{ tcp = \"{address}:1\", every = %q, timeout = %q, misses = 2, observers = %s, combine = %q }]",
			p.lease/3, p.lease/4, list(drawHosts(rng, workers, 1)), pick(rng, "any", "all", "majority"))
	case 5, 6, 7:
		key(`ready = "notify"`)
	}
}

// longestStopTimeout is that of a slow resource. It is far longer than a lease and a watchdog's timeout.
const longestStopTimeout = 5 * time.Second

// drawSubject gives the subject the product's own restart budget, and one of the
// detectors. A resource runs on another host, so that two hosts have a lease to lose.
func (p *plan) drawSubject(rng *rand.Rand, workers int) {
	const beats, check = "ready = \"notify\"\nheartbeat = \"2s\"\n", `check = [{ tcp = "{address}:1", every = "1s", timeout = "500ms", misses = 2 }]`
	hosts := drawHosts(rng, workers, 2)
	p.nodes = append(p.nodes, &nodePlan{
		name: string(slowResource), resource: true, hosts: []apptree.HostName{hosts[1], hosts[0]}, keys: []string{fmt.Sprintf("stop_timeout = %q", longestStopTimeout)},
	}, &nodePlan{name: string(subject), hosts: hosts, keys: []string{
		"max_restarts = 10\nrestart_window = \"1m\"\nstable_after = \"10s\"\nretry = \"5m\"",
		pick(rng, "", `ready = "notify"`, beats, check, beats+check),
	}})
}

func list[T ~string](items []T) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = fmt.Sprintf("%q", item)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

func (p *plan) source() string {
	var b strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	line("[cluster]\ndeciders = %s\nlease = %q\nsettle = %q\nsettle_max = %q", list(p.deciders), p.lease, p.settle, p.unit/2)
	line("strategy = %q\nmax_suspicions = %s\ncombine = %q\ncommit = %q", p.strategy, p.maxSuspicions, p.combine, p.commit)
	line("[defaults]\nstart_timeout = %q\nstop_timeout = %q\nmax_restarts = 2\nrestart_window = %q\nretry = %q\nstable_after = %q",
		2*p.unit, p.unit/2, 4*p.unit, 2*p.unit, 2*p.unit)
	for _, host := range p.hosts {
		line("[host.%s]\naddress = \"%s.test\"", host.name, host.name)
		if host.agent {
			line("fence = { agent = \"simulated\", timeout = %q }", p.lease)
		}
		if host.watchdog {
			line("watchdog = \"/simulated\"\nwatchdog_timeout = \"1s\"")
		}
	}
	for _, n := range p.nodes {
		n.write(line)
	}
	return b.String()
}

func (n *nodePlan) write(line func(string, ...any)) {
	var members, critical []string
	for _, member := range n.members {
		if members = append(members, member.name); member.critical {
			critical = append(critical, member.name)
		}
	}
	switch {
	case len(members) > 0:
		line("[app.%s]\nmembers = %s\ncritical = %s", n.name, list(members), list(critical))
	case n.resource:
		line("[process.%s]\nocf = \"heartbeat:Dummy\"\nhosts = %s", n.name, list(n.hosts))
	case len(n.hosts) == 1:
		line("[process.%s]\ncommand = [\"v%d\"]\nhost = %q", n.name, n.version, n.hosts[0])
	default:
		line("[process.%s]\ncommand = [\"v%d\"]\nhosts = %s", n.name, n.version, list(n.hosts))
	}
	for key := range slices.Values(n.keys) {
		line("%s", key)
	}
}
