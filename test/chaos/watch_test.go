package chaos

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
)

// pause reports whether the run goes on.
func (w *world) pause(span time.Duration) bool {
	select {
	case <-w.done:
		return false
	case <-time.After(span):
		return true
	}
}

// watch repeats a step in the background, and keeps the first error.
func (w *world) watch(every time.Duration, step func() error) {
	w.watchers.Go(func() {
		for w.pause(every) {
			err := step()
			w.mu.Lock()
			if w.err == nil && err != nil {
				w.err = fmt.Errorf("at %.3f, %w", apptrace.Now().Seconds(), err)
			}
			w.mu.Unlock()
		}
	})
}

// checkHolders fails if the address or a disk is on two hosts. The hosts are read one by
// one, so a move in between can look like that; hence it must be seen twice in a row.
func (w *world) checkHolders() error {
	errs := []error{checkOneHolder(address.String(), w.addressHolders)}
	for _, disk := range disks {
		errs = append(errs, checkOneHolder(disk, func() []apptree.HostName { return w.diskHolders(disk) }))
	}
	return errors.Join(errs...)
}

func checkOneHolder(what string, look func() []apptree.HostName) error {
	if holders := look(); len(holders) > 1 && slices.Equal(holders, look()) {
		return fmt.Errorf("%s is on %v", what, holders)
	}
	return nil
}

func (w *world) addressHolders() (holders []apptree.HostName) {
	for _, name := range hosts {
		// A host that cannot be read holds nothing, which a healing would notice.
		if addresses, _ := w.Host(name).Addresses(); slices.Contains(addresses, address) {
			holders = append(holders, name)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if slices.ContainsFunc(holders, func(name apptree.HostName) bool { return w.machines[name].runs() && w.machines[name].carrierLost == 0 }) {
		w.addressServed = apptrace.Now()
	}
	return holders
}

func (w *world) diskHolders(disk string) (holders []apptree.HostName) {
	for _, name := range fenceable {
		if _, err := os.Stat(w.machines[name].mountOf(disk)); err == nil {
			holders = append(holders, name)
		}
	}
	return holders
}

// watchMachines notes new monitors, and serves the fence agent.
func (w *world) watchMachines() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, m := range w.machines {
		if pid := m.PID(statedir.Monitor); pid != m.monitorPID {
			m.monitorPID, m.monitorSince = pid, apptrace.Now()
		}
	}
	requests, err := os.ReadDir(w.Path("fence"))
	for _, request := range requests {
		name, _, _ := strings.Cut(request.Name(), ".")
		m := w.machines[apptree.HostName(name)]
		if m == nil {
			return fmt.Errorf("the fence agent was called for %q", name)
		}
		w.fences = append(w.fences, fence{apptree.HostName(name), apptrace.Now()})
		if !m.off {
			w.fenced++
		}
		if err := m.powerOff(); err != nil {
			return err
		}
		err = errors.Join(err, os.Remove(filepath.Join(w.Path("fence"), request.Name())))
	}
	return err
}

// noteStalls notices when the machine is too busy to wake a sleeper on time. That
// is a fault of all hosts, though no schedule has it.
func (w *world) noteStalls() {
	for before := apptrace.Now(); w.pause(tick); before = apptrace.Now() {
		if now := apptrace.Now(); now-before > lease/4 {
			w.mu.Lock()
			w.stalls = append(w.stalls, stall{before, now})
			w.mu.Unlock()
		}
	}
}

// watchStatus compares each status of one decider with what the test sees.
func (w *world) watchStatus(decider apptree.HostName) {
	var judge statusJudge
	w.watch(lease/10, func() error {
		seen := observation{at: apptrace.Now()}
		status, err := w.Host(decider).Status(statedir.Decider)
		if err == nil && status.Fine() {
			seen.status = status
			if seen.deadSince, seen.stalls, err = w.findDead(); err != nil {
				return err
			}
		}
		return judge.see(seen)
	})
}

// findDead returns the services that are dead or unreachable, each with the time since when.
func (w *world) findDead() (map[apptree.Name]time.Duration, stalls, error) {
	now := apptrace.Now()
	trace, err := w.readTrace()
	if err != nil {
		return nil, nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.statusesJudged++
	deadSince := map[apptree.Name]time.Duration{"front-ip": w.addressServed}
	lastLine, lastStart := map[string]apptrace.Entry{}, map[string]time.Duration{}
	for _, e := range trace {
		if lastLine[e.Name] = e; e.Event == apptrace.Start {
			lastStart[e.Name] = e.Time
		}
	}
	for name, last := range lastLine {
		m := w.machines[apptree.HostName(last.Host)]
		if name == "cache" && m.carrierLost != 0 {
			deadSince["cache"] = max(m.carrierLost, lastStart[name])
		} else if now-last.Time > recently {
			// A slow disk silences a process too.
			running, aliveErr := m.hasRunning(last)
			if err = errors.Join(err, aliveErr); !running {
				deadSince[apptree.Name(name)] = last.Time
			}
		}
	}
	return deadSince, w.stalls, err
}
