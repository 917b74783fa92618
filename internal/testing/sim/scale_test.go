package sim

import (
	"flag"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
)

// vastPlan has three deciders, default settings, and movable processes that
// each have one host to spare, half the cluster away.
func vastPlan(hosts, processes int) plan {
	p := plan{
		lease: 2 * time.Second, unit: 2 * time.Second, settle: 10 * time.Millisecond, strategy: apptree.DST2, maxSuspicions: "5",
		combine: "majority", commit: apptree.CommitWeak, deciders: []apptree.HostName{"h1", "h2", "h3"},
		bootSpread: time.Second, compactAfter: 1024, gentle: true, encode: true, vast: true,
	}
	for i := range hosts {
		p.hosts = append(p.hosts, hostPlan{name: hostName(i)})
	}
	for i := range processes {
		p.nodes = append(p.nodes, &nodePlan{name: fmt.Sprintf("p%d", i), hosts: []apptree.HostName{hostName(i % hosts), hostName((i + hosts/2) % hosts)}})
	}
	return p
}

var vastHosts = flag.Int("hosts", 1000, "the size of BenchmarkManyHosts; each host has 20 processes")

// BenchmarkManyHosts reports what a second of idling costs, and the loss of a tenth of the hosts.
func BenchmarkManyHosts(b *testing.B) {
	hosts, processes := *vastHosts, 20**vastHosts
	w := newWorld(1, nil)
	report := func(what string) {
		b.ReportMetric(float64(w.meter.messages), what+"-messages")
		b.ReportMetric(float64(w.meter.bytes)/1000, what+"-kB")
		b.ReportMetric(float64(w.meter.writes), what+"-writes")
		b.ReportMetric(w.meter.deciding.Seconds()*1000/3, what+"-ms/decider")
	}
	if err := w.catch(func() {
		w.build(vastPlan(hosts, processes))
		w.expectCalm()
		runtime.GC()
		w.meter = meter{}
		w.runFor(time.Second)
		report("idle")

		began, started := w.now, len(w.oracle.copies.started)
		w.meter = meter{}
		for _, m := range w.machines[hosts/10 : hosts/5] {
			m.powerOff("the benchmark")
		}
		for len(w.oracle.copies.running) < processes {
			w.runFor(10 * time.Millisecond)
			w.require(w.now < began+w.recoveryBound(), "the processes do not come back")
		}
		report("loss")
		b.ReportMetric((w.now - began).Seconds(), "loss-virtual-s")
		w.require(len(w.oracle.copies.started)-started == processes/10, "%d processes were started, not %d", len(w.oracle.copies.started)-started, processes/10)
	}); err != nil {
		b.Fatal(err)
	}
}

// recoveries crashes one process after another, and returns the largest size
// that a decider's store has meanwhile.
func (w *world) recoveries(count int) (store int) {
	const victims = 100
	for i := range count {
		p := w.oracle.copies.running[apptree.Name(fmt.Sprintf("p%d", i%victims))]
		p.messy = false
		p.exit(false)
		for w.oracle.copies.running[p.id.Name] == nil {
			w.runFor(10 * time.Millisecond)
		}
		// A process stays up long enough to keep its budget.
		w.runFor(5 * w.plan.unit / victims)
		if i%100 == 0 {
			size := 0
			for key, value := range w.machines[0].deciderDisk.data {
				size += len(key) + len(value)
			}
			store = max(store, size)
		}
	}
	return store
}

// BenchmarkHundredThousandRecoveries compares the second 5,000 recoveries, when
// every bounded list is full, with the last 5,000.
func BenchmarkHundredThousandRecoveries(b *testing.B) {
	w := newWorld(1, nil)
	if err := w.catch(func() {
		p := vastPlan(4, 200)
		p.encode = false
		w.build(p)
		w.expectCalm()
		var stores, heaps []float64
		for _, skip := range []int{5000, 85_000} {
			w.recoveries(skip)
			store := w.recoveries(5000)
			stores, heaps = append(stores, float64(store)/1000), append(heaps, w.heap()/1000)
		}
		b.ReportMetric(stores[0], "early-store-kB")
		b.ReportMetric(stores[1], "late-store-kB")
		b.ReportMetric(heaps[0], "early-heap-kB")
		b.ReportMetric(heaps[1], "late-heap-kB")
	}); err != nil {
		b.Fatal(err)
	}
}

// heap returns the live heap of all daemons, once the oracle has let go of its records of the past.
func (w *world) heap() float64 {
	o := w.oracle
	w.expectCalm()
	o.log.base, o.log.decided = o.log.base+uint64(len(o.log.decided)), nil
	o.log.jobHistory, o.order = newJobHistory(), newOrderChecker(o.order.checker, w.def)
	o.consensus.proposed = map[string]bool{}
	o.copies.started, o.copies.wasReady, o.copies.excused = map[job.ID]*machine{}, map[job.ID]bool{}, map[job.ID]bool{}
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkRecoveryCost reports the deciders' time for one recovery, by the
// number of processes, each on its own or all in one application.
func BenchmarkRecoveryCost(b *testing.B) {
	for _, shape := range []string{"apart", "one-app"} {
		for _, processes := range []int{100, 10_000} {
			b.Run(fmt.Sprintf("%s-%d", shape, processes), func(b *testing.B) {
				w := newWorld(1, nil)
				if err := w.catch(func() {
					p := vastPlan(4, processes)
					if shape == "one-app" {
						p.nodes = append(p.nodes, &nodePlan{name: "all", members: slices.Clone(p.nodes), keys: []string{`order = "parallel"`}})
					}
					w.build(p)
					w.expectCalm()
					const count = 1000
					w.meter = meter{}
					w.recoveries(count)
					b.ReportMetric(float64(w.meter.deciding.Microseconds())/count/3, "µs/decider")
				}); err != nil {
					b.Fatal(err)
				}
			})
		}
	}
}
