// Package unit is the driver of existing systemd services.
//
// A drop-in keeps each service from restarting, and lets it start only while a permit
// file exists. Whoever removes the permit has stopped every start that is still on its
// way: from a frozen monitor, from systemd's queue or from a boot. The runner and the
// guard call this package through package driver.
package unit

import (
	"context"
	"math/rand/v2"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver"
	"coppice/internal/run/host"
	"coppice/internal/run/probe"
	"coppice/internal/run/unobserved"
	"coppice/internal/run/workgroup"
)

// Kind is for the registry.
var Kind = &driver.Kind{
	Name:         apptree.KindUnit,
	Owns:         func(h job.Handle) bool { return h.Unit != "" },
	Open:         func(h *host.Host) driver.Driver { return open(h) },
	NewDestroyer: func() driver.Destroyer { return destroyer{make(chan struct{}, destroysAtOnce)} },
}

// units implements driver.Driver. It leaves systemd alone until a unit is in use.
type units struct {
	host  *host.Host
	owner contain.Owner
	// work is apart from the host's, so that a hung command cannot use up the time of Close.
	work    *workgroup.Group
	bus     *bus
	claims  *liveClaims
	dropIns *dropIns
	// awaitReady waits for a job's `ready` table, once systemd calls it active.
	awaitReady func(context.Context, *probe.Readiness) bool
}

var (
	_ driver.Follower = (*units)(nil)
	_ driver.Closer   = (*units)(nil)
)

func open(h *host.Host) *units {
	d := &units{
		host: h, owner: contain.OwnerOf(h.Config.Dir + "\x00units"), work: workgroup.New(context.Background()), bus: newBus(), claims: &liveClaims{},
		awaitReady: func(ctx context.Context, readiness *probe.Readiness) bool { return readiness.Await(ctx) },
	}
	d.dropIns = newDropIns(h.Config, d.bus, d.claims)
	d.work.Go(func() { d.dropIns.maintain(d.work.Context()) })
	return d
}

func (d *units) Start(a driver.Assignment) driver.Job {
	u := d.newJob(a, job.Handle{Main: thisBoot(), Unit: a.Spec.Unit, Marker: d.owner.Marker(rand.Uint32())})
	d.work.Go(func() { u.run(u.start) })
	return u
}

func (d *units) Adopt(a driver.Assignment, h job.Handle, wasReady bool) driver.Job {
	u := d.newJob(a, h)
	d.work.Go(func() { u.run(func() ending { return u.adopt(wasReady) }) })
	return u
}

func (d *units) newJob(a driver.Assignment, h job.Handle) *unitJob {
	u := &unitJob{
		id: a.ID, spec: a.Spec, unit: h.Unit, hostName: d.host.Config.Host, handle: h, claim: claimOf(h),
		log:     d.host.Config.Log.With(zap.Stringer("job", a.ID), zap.String("unit", h.Unit)),
		closing: d.work.Context(), bus: d.bus, claims: d.claims, dropIns: d.dropIns, send: d.host.Emit, done: a.Done,
		awaitReady: d.awaitReady, released: make(chan struct{}),
	}
	u.readiness = d.host.Probes.Readiness(probe.Target{ID: a.ID, Spec: a.Spec, HostAddress: a.HostAddress}, probe.Owner{
		Members: func() ([]detector.Entry, error) { return u.probed.Load().Members() },
		Say: func(ctx context.Context, remark string) {
			u.send(ctx, job.Event{What: job.Said, ID: a.ID, Detail: remark})
		},
	}, unobserved.New(a.ID, d.host.Emit))
	u.alive, u.kill = context.WithCancel(u.closing)
	u.wanted, u.stop = context.WithCancel(u.alive)
	d.claims.add(u.claim)
	return u
}

// Follow gives each unit that may run on this host its drop-in, and stops a movable one
// that runs here without a job.
func (d *units) Follow(def *apptree.Definition) { d.dropIns.follow(def) }

// Close also removes the drop-ins of a trial.
func (d *units) Close() {
	d.work.Close(func(ctx context.Context) {
		if d.host.Config.Trial {
			if err := d.dropIns.removeAllBut(ctx, nil); err != nil {
				d.host.Config.Log.Warn("cannot remove the drop-ins of units", zap.Error(err))
			}
		}
	})
	d.bus.close()
}

// thisBoot is the Main of a handle whose main process is not known yet.
func thisBoot() detector.Identity { return detector.Identity{Boot: detector.BootID()} }
