package sim

import (
	"io"
	"math/rand/v2"
	"time"

	"coppice/apptree"
	"coppice/internal/core/link"
)

// world is the simulated cluster. Machines, faults and the operator act on it.
type world struct {
	*engine

	plan plan
	// def is the definition in force.
	def      *apptree.Definition
	machines []*machine
	byName   map[apptree.HostName]*machine
	net      network
	oracle   *oracle
	operator *operator
	// brokenUntil holds the processes that fail at each start, and until when.
	brokenUntil map[apptree.Name]time.Duration
	// stormy says that faults are still being thrown.
	stormy   bool
	ambushes [moments]int
	lastBoot link.Boot
	lastPID  int
	meter    meter
}

// runSeed simulates one seed, and returns the rare paths that it reached and the
// first violation. With a trace it writes a timeline there.
func runSeed(seed uint64, trace io.Writer) (paths Paths, err error) {
	w := newWorld(seed, trace)
	return w.paths, w.catch(func() {
		w.build(drawPlan(w.rng))
		w.storm()
		w.heal()
		w.expectCalm()
	})
}

func newWorld(seed uint64, trace io.Writer) *world {
	w := &world{
		engine:      &engine{rng: rand.New(rand.NewPCG(seed, 0xC0991CE)), trace: trace, paths: Paths{}},
		brokenUntil: map[apptree.Name]time.Duration{},
	}
	w.operator = &operator{w: w, drafts: map[string]*plan{}}
	return w
}

func (w *world) build(p plan) {
	def, err := apptree.Parse("simulated.toml", []byte(p.source()))
	if err != nil {
		w.fail("the drawn definition is refused: %v\n%s", err, p.source())
	}
	w.plan, w.def, w.byName = p, def, map[apptree.HostName]*machine{}
	w.logf("definition:\n%s", def.Source)
	w.net.init()
	w.unlimited, w.oracle = p.vast, newOracle(w)
	for _, name := range p.machines() {
		m := newMachine(w, name)
		w.machines, w.byName[name] = append(w.machines, m), m
	}
	for _, m := range w.machines {
		w.after(w.upTo(p.bootSpread), m.powerOn)
	}
}

func (w *world) lease() time.Duration { return w.plan.lease }

// sawDefinition follows the definition in force.
func (w *world) sawDefinition(def *apptree.Definition) {
	if draft := w.operator.drafts[def.Source]; draft != nil && def != w.def {
		if w.paths.count(Applied); draft.lease != w.plan.lease {
			w.paths.count(LeaseChanged)
		}
		w.plan = *draft
	}
	w.def = def
}
