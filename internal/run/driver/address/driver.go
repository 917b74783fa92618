// Package address is the driver of virtual IP addresses.
//
// A small process, the holder, keeps an address on this host for as long as it lives, so
// that an address can be supervised like any other process. A job is empty only when the
// address is gone too. Addresses added here carry a mark. One without it belongs to the
// host, and is never taken over or removed. The runner and the guard call this package
// through package driver.
package address

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver"
	"coppice/internal/run/gate"
	"coppice/internal/run/host"
	"coppice/internal/run/process"
	"coppice/internal/run/sweep"
)

// Kind is for the registry.
var Kind = &driver.Kind{
	Name:         apptree.KindAddress,
	Owns:         func(h job.Handle) bool { return h.Address.IsValid() },
	Forked:       true,
	Open:         func(h *host.Host) driver.Driver { return addresses{h} },
	NewDestroyer: func() driver.Destroyer { return &destroyer{} },
	Stay:         runHolder,
}

// addresses implements driver.Driver.
type addresses struct{ host *host.Host }

// Verify always passes. What a host's network lacks can change at any time, so the
// monitor reports that by itself, and the planner places the address accordingly.
func (addresses) Verify(context.Context, *apptree.Process, bool) error { return nil }

func (d addresses) Start(a driver.Assignment) driver.Job {
	h := holderJob{process.New(d.host, a, d.host.Markers.Next())}
	return h.job.Start(h.steps(), h.attempt)
}

func (d addresses) Adopt(a driver.Assignment, handle job.Handle, wasReady bool) driver.Job {
	h := holderJob{process.New(d.host, a, handle.Marker)}
	return h.job.Adopt(h.steps(), handle, func(found process.Found) process.Ending { return h.resume(found, wasReady) })
}

func (d addresses) ReadLog(_ context.Context, spec *apptree.Process, request driver.LogRequest) (driver.LogPiece, error) {
	return process.ReadLog(d.host, spec, request)
}

// Leftovers has the end of a leftover holder remove its address. It adds the addresses
// whose holders were killed, and of which only the guard knows.
func (addresses) Leftovers(s driver.Search, found []sweep.Leftover) ([]sweep.Leftover, error) {
	for i, left := range found {
		if id, prefix := holderAmong(left); prefix.IsValid() {
			found[i].ID = id
			found[i].End = func(ctx context.Context) error { return errors.Join(left.End(ctx), remove(prefix)) }
		}
	}
	for _, id := range s.Guarded {
		spec := s.Definition.Processes[id.Name]
		if spec == nil || spec.Kind != apptree.KindAddress ||
			slices.ContainsFunc(s.Recorded, func(r job.Recorded) bool { return r.ID.Name == id.Name && r.ID.Incarnation >= id.Incarnation }) ||
			slices.ContainsFunc(found, func(left sweep.Leftover) bool { return left.ID == id }) {
			continue
		}
		found = append(found, sweep.Leftover{Leftover: job.Leftover{
			ID: id, Where: "address " + spec.Address.String(), End: func(context.Context) error { return remove(spec.Address) },
		}})
	}
	return found, nil
}

// holderAmong returns the job and the address of a leftover that is a holder, or else zeros.
func holderAmong(left sweep.Leftover) (job.ID, netip.Prefix) {
	// The sweep has identified a job that has done an exec, which a holder never does.
	if left.ID != (job.ID{}) {
		return job.ID{}, netip.Prefix{}
	}
	for _, member := range left.Members {
		if contain.Variable(member.PID, contain.MarkerVariable) != left.Marker {
			continue
		}
		// Any program can have this variable, and believing it would cost the host that address.
		// IsGate comes last, because it would wait without limit for a process on which Variable gives up.
		if prefix, err := netip.ParsePrefix(contain.Variable(member.PID, addressVariable)); err == nil && gate.IsGate(member.PID) {
			argv, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", member.PID)) // it may have ended
			_, label, _ := strings.Cut(strings.TrimRight(string(argv), "\x00"), "\x00")
			name, incarnation, _ := strings.Cut(label, "#")
			return job.IDOf(name, incarnation), prefix
		}
	}
	return job.ID{}, netip.Prefix{}
}

// destroyer removes addresses through a netlink socket that it has opened in advance, one at a time.
type destroyer struct {
	process.Destroyer
	removing sync.Mutex
}

func (*destroyer) Prepare(job.Handle) error { return reserveSocket() }

func (d *destroyer) Withdraw(ctx context.Context, h job.Handle) {
	d.removing.Lock()
	defer d.removing.Unlock()
	if ctx.Err() == nil {
		_ = remove(h.Address) // Finish does it again, and reports
	}
}

func (d *destroyer) Finish(ctx context.Context, h job.Handle) error {
	d.removing.Lock()
	defer d.removing.Unlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := remove(h.Address); err != nil {
		return err
	}
	return d.Destroyer.Finish(ctx, h)
}
