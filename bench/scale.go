package main

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
)

// recoveryCost runs 100 processes. The others are pinned to a host whose monitor never starts.
func recoveryCost(defined int) func(*trial) error {
	const running = 100
	return func(t *trial) error {
		c, err := newCluster(t, layout{hosts: 4, deciders: 3, processes: defined, cluster: `settle = "0s"`, place: func(i int) string {
			if i < running {
				return fmt.Sprintf("host = %q", hostName(i%3))
			}
			return `host = "h4"`
		}})
		if err != nil {
			return err
		}
		c.Hosts = c.Hosts[:3]
		s := supervisor{launch: func() error { return c.Start() }, settle: c.awaitFirstProcess}
		w, err := s.up(t, running)
		if err != nil {
			return err
		}
		// By then the deciders have given up on the absent host.
		if err := t.sleep(c.Definition.Cluster.Lease + calm); err != nil {
			return err
		}
		deciders, err := c.deciderPIDs()
		t.note("decider CPU is that of all three, from the kill until %s after the start", rest)
		for i := 0; i < t.samples && err == nil; i++ {
			if err = s.pause(t, i); err == nil {
				w, err = t.costlyRestart(w.first(), deciders)
			}
		}
		return err
	}
}

func (t *trial) costlyRestart(victim start, deciders []int) (wave, error) {
	before, err := cpuOf(deciders)
	if err != nil {
		return nil, err
	}
	w, err := t.restart(victim, 1)
	if err != nil {
		return nil, err
	}
	if err := t.sleep(rest); err != nil {
		return nil, err
	}
	after, err := cpuOf(deciders)
	if err == nil {
		t.outcome.add(deciderCPU, milliseconds(after-before))
	}
	return w, err
}

// awaitFirstProcess asks about one process only, since a whole status costs more than a recovery.
func (c cluster) awaitFirstProcess() error {
	return c.t.await(20*time.Millisecond, func() error {
		answer, err := c.Hosts[0].Ask(statedir.Decider, api.Request{Op: api.OpStatus, Name: "w0"})
		if err != nil || len(answer.Status.Processes) == 1 && answer.Status.Processes[0].AsWanted {
			return err
		}
		return unsettled(answer.Status)
	})
}

// deciderPIDs are as the benchmark sees them.
func (c cluster) deciderPIDs() (pids []int, err error) {
	for _, name := range c.Definition.Cluster.Deciders {
		conn, err := statedir.Dial(c.t.ctx, "unix", c.Host(name).Files(statedir.Decider).Socket())
		if err != nil {
			return nil, err
		}
		socket, err := conn.File()
		if err := errors.Join(err, conn.Close()); err != nil {
			return nil, err
		}
		peer, err := unix.GetsockoptUcred(int(socket.Fd()), unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err := errors.Join(err, socket.Close()); err != nil {
			return nil, err
		}
		pids = append(pids, int(peer.Pid))
	}
	return pids, nil
}

// fleet loses every fifth host, one of them with a decider.
func fleet(t *trial) error {
	const perHost = 20
	hosts := t.bench.fleetHosts
	if t.outcome.Reduced = hosts < fullFleet; hosts != fullFleet {
		t.note("this run had %d hosts", hosts)
	}
	l := layout{hosts: hosts, deciders: 3, processes: hosts * perHost, place: func(i int) string {
		home, spare := i%hosts, 1+i/hosts%4 // a lost host's next four all survive
		return fmt.Sprintf("hosts = [%q, %q]", hostName(home), hostName((home+spare)%hosts))
	}}
	return t.afresh(func() error {
		c, err := newCluster(t, l)
		if err != nil {
			return err
		}
		w, err := c.upAndCalm(l.processes)
		if err != nil {
			return err
		}
		return c.loseFifth(w)
	})
}

// upAndCalm puts up with restarts on the way up, since so many hosts that start at once can starve each other of cores.
func (c cluster) upAndCalm(count int) (wave, error) {
	if err := c.Start(); err != nil {
		return nil, err
	}
	t, w, total := c.t, wave{}, 0
	err := t.await(calm, func() error {
		heard := t.starts.unasked()
		for _, s := range heard {
			w[s.name] = s
		}
		if total += len(heard); len(heard) > 0 || len(w) < count {
			return fmt.Errorf("%d of %d processes have run, in %d starts", len(w), count, total)
		}
		return c.settled()
	})
	if total > len(w) {
		t.note("%d restarts while the cluster came up are not counted", total-len(w))
	}
	return w, err
}

func (c cluster) loseFifth(running wave) error {
	t, off := c.t, map[string]bool{}
	lost := apptrace.Now()
	for i := 0; i < len(c.Hosts); i += 5 {
		off[c.Hosts[i].Name] = true
		if err := c.Hosts[i].PowerOff(); err != nil {
			return err
		}
	}
	took := apptrace.Now() - lost
	homeless := map[string]bool{}
	for name, s := range running {
		if off[s.host] {
			homeless[name] = true
		}
	}
	t.note("%d hosts with %d processes went off within %s; the time is until the last of those runs again",
		len(off), len(homeless), took.Round(time.Millisecond))
	var last time.Duration
	var others int
	for len(homeless) > 0 {
		s, err := t.starts.next(t.ctx)
		if err != nil {
			return fmt.Errorf("%d processes have not moved: %w", len(homeless), err)
		}
		if !homeless[s.name] {
			others++
			continue
		}
		delete(homeless, s.name)
		running[s.name], last = s, max(last, s.at)
	}
	t.outcome.add(latency, milliseconds(last-lost))
	if err := t.sleep(2 * c.Definition.Cluster.Lease); err != nil {
		return err
	}
	t.countNeedless(others, running)
	return nil
}

// countNeedless records the further starts. A workload that was stopped and has not come back yet counts as well.
func (t *trial) countNeedless(earlier int, running wave) {
	gone := 0
	for _, s := range running {
		if !t.starts.isWorkload(s.pid) {
			gone++
		}
	}
	t.outcome.add(needless, float64(max(gone, earlier+len(t.starts.unasked()))))
}

// soak leaves a cluster alone, with a movable process on each host.
func soak(t *trial) error {
	if t.outcome.Reduced = t.bench.soak < fullSoak; t.bench.soak != fullSoak {
		t.note("this run waited %s", t.bench.soak)
	}
	return t.afresh(func() error {
		c, err := newCluster(t, layout{hosts: 3, deciders: 3, processes: 3, cluster: shortLease, place: func(i int) string {
			return fmt.Sprintf("hosts = [%q, %q]", hostName(i), hostName((i+1)%3))
		}})
		if err != nil {
			return err
		}
		w, err := c.supervisor().up(t, 3)
		if err != nil {
			return err
		}
		if err := t.sleep(t.bench.soak); err != nil {
			return err
		}
		t.countNeedless(0, w)
		return nil
	})
}
