package main

import (
	"fmt"
	"time"

	"coppice/internal/testing/apptrace"
)

const (
	// rest lets the writes that follow one recovery end before the next begins.
	rest = 100 * time.Millisecond
	// calm is how long a host is left alone before it counts as idle.
	calm = 3 * time.Second
)

// supervisor is ready to run some workloads.
type supervisor struct {
	launch func() error
	// settle, if set, waits until it has noticed that all run.
	settle func() error
	// throttle is how long a workload must have run to be restarted without a penalty.
	throttle time.Duration
	// period is that of its polling, if it polls.
	period time.Duration
}

// setup makes a supervisor's hosts and files, for the workloads w0, w1 and so on.
type setup func(t *trial, count int) (supervisor, error)

// up launches the supervisor, and waits until all workloads run.
func (s supervisor) up(t *trial, count int) (wave, error) {
	if err := s.launch(); err != nil {
		return nil, err
	}
	return t.starts.wave(t.ctx, count)
}

// pause comes before the ith fault. It spreads the faults evenly over the period.
func (s supervisor) pause(t *trial, i int) error {
	if s.settle != nil {
		if err := s.settle(); err != nil {
			return err
		}
	}
	phase := s.period * time.Duration(2*i+1) / time.Duration(2*t.samples)
	if err := t.sleep(rest + s.throttle + phase); err != nil {
		return err
	}
	return t.starts.quiet()
}

// restart kills a workload, and records how long it is until count have started.
func (t *trial) restart(victim start, count int) (wave, error) {
	killed, err := t.starts.kill(victim)
	if err != nil {
		return nil, err
	}
	w, err := t.starts.wave(t.ctx, count)
	if err != nil {
		return nil, err
	}
	if w[victim.name].at < killed {
		return nil, fmt.Errorf("another process than %s was restarted", victim.name)
	}
	t.outcome.add(latency, milliseconds(w.end()-killed))
	return w, nil
}

// restarts kills the first of a group of workloads again and again.
func restarts(prepare setup, count int) func(*trial) error {
	return func(t *trial) error {
		s, err := prepare(t, count)
		if err != nil {
			return err
		}
		w, err := s.up(t, count)
		for i := 0; i < t.samples && err == nil; i++ {
			if err = s.pause(t, i); err == nil {
				w, err = t.restart(w.first(), count)
			}
		}
		return err
	}
}

func coldStarts(prepare setup, count int) func(*trial) error {
	return func(t *trial) error {
		return t.afresh(func() error {
			s, err := prepare(t, count)
			if err != nil {
				return err
			}
			// The kernel frees the last sample's namespaces and cgroups in the background.
			if err := t.sleep(calm); err != nil {
				return err
			}
			launched := apptrace.Now()
			w, err := s.up(t, count)
			if err == nil {
				t.outcome.add(latency, milliseconds(w.end()-launched))
			}
			return err
		})
	}
}

// idling measures all that runs on the first workload's host, but for the workloads.
func idling(prepare setup, count int) func(*trial) error {
	return func(t *trial) error {
		s, err := prepare(t, count)
		if err != nil {
			return err
		}
		w, err := s.up(t, count)
		if err != nil {
			return err
		}
		s.throttle, s.period = calm, 0
		if err := s.pause(t, 0); err != nil {
			return err
		}
		pids, err := t.starts.supervisorsOf(w.first())
		if err != nil {
			return err
		}
		t.note("%d processes of its own, for %d workloads", len(pids), count)
		for i := 0; i < t.samples && err == nil; i++ {
			err = t.idleSample(pids)
		}
		return err
	}
}

func (t *trial) idleSample(pids []int) error {
	before, err := usageOf(pids)
	if err != nil {
		return err
	}
	if err := t.sleep(t.bench.idle); err != nil {
		return err
	}
	after, err := usageOf(pids)
	if err != nil {
		return err
	}
	if err := t.starts.quiet(); err != nil {
		return err
	}
	t.outcome.add(memory, float64(after.pssKiB)/1024)
	t.outcome.add(cpuShare, 100*float64(after.cpu-before.cpu)/float64(after.at-before.at))
	t.outcome.add(threads, float64(after.threads))
	t.outcome.add(diskWrites, float64(after.written-before.written)/1024)
	return nil
}

// groupSize is that of the group that a lost host takes with it.
const groupSize = 3

// movable is three hosts, of which one runs a group of workloads.
type movable struct {
	supervisor
	leader         func() (string, error)
	move           func(to string) error
	powerOff, boot func(host string) error
}

// losses powers the group's host off again and again. Every other time that host
// is also the one that leads the cluster.
func losses(prepare func(*trial) (movable, error)) func(*trial) error {
	return func(t *trial) error {
		m, err := prepare(t)
		if err != nil {
			return err
		}
		t.note("every other lost host led the cluster, beginning with the second")
		w, err := m.up(t, groupSize)
		for i := 0; i < t.samples && err == nil; i++ {
			w, err = m.lose(t, i, w.first().host)
		}
		return err
	}
}

func (m movable) lose(t *trial, i int, host string) (wave, error) {
	victim, err := m.place(t, host, i%2 == 1)
	if err != nil {
		return nil, err
	}
	if err := m.pause(t, i); err != nil {
		return nil, err
	}
	lost := apptrace.Now()
	if err := m.powerOff(victim); err != nil {
		return nil, err
	}
	w, err := t.starts.wave(t.ctx, groupSize)
	if err != nil {
		return nil, err
	}
	if w.first().host == victim {
		return nil, fmt.Errorf("the group restarted on %s before that was lost", victim)
	}
	t.outcome.add(latency, milliseconds(w.end()-lost))
	if i == t.samples-1 {
		return w, nil
	}
	return w, m.boot(victim)
}

// place brings the group to the leader's host or away from it, and returns where it is.
func (m movable) place(t *trial, host string, withLeader bool) (string, error) {
	if err := m.settle(); err != nil {
		return "", err
	}
	leader, err := m.leader()
	switch {
	case err != nil || (host == leader) == withLeader:
		return host, err
	case withLeader:
		host = leader
	case leader == hostName(0):
		host = hostName(1)
	default:
		host = hostName(0)
	}
	if err := m.move(host); err != nil {
		return "", fmt.Errorf("move the group to %s: %w", host, err)
	}
	w, err := t.starts.wave(t.ctx, groupSize)
	return w.first().host, err
}
