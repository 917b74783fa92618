package guard

import (
	"context"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/internal/daemon/revive"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver/unit"
	"coppice/internal/run/driver/vip"
	"coppice/internal/run/runner"
	"coppice/internal/sys/wait"
)

const (
	// complainAfter is how long a kill goes on before its trouble is logged.
	complainAfter = 5 * time.Second
	// unitsAtOnce bounds the connections to systemd.
	unitsAtOnce = 4
	// agentPace spreads the starts of agents, each of which briefly takes a thread.
	agentPace = 2 * time.Millisecond
)

// killer ends doomed wards, in the order of what each step needs:
//
//  1. It halts them and takes their addresses away. That needs nothing.
//  2. It searches for their processes and kills those. That needs a few spare
//     descriptors. If it is not done in half the kill margin, the grips strike anyway.
//  3. It verifies that nothing is left, and then calls agents and systemd. That
//     may need an exec, and is repeated until it works.
//
// However many wards there are, only a few system calls are under way at a time,
// so the reserve of threads is enough.
type killer struct {
	log *zap.Logger
	// makeRoom frees descriptors, and gone is told of each ward of which nothing is left.
	makeRoom func()
	gone     func(*captive)

	// Each of these is held for one kind of work.
	searching, removing, pacing sync.Mutex
	units                       chan struct{}
}

func newKiller(log *zap.Logger, makeRoom func(), gone func(*captive)) *killer {
	return &killer{log: log, makeRoom: makeRoom, gone: gone, units: make(chan struct{}, unitsAtOnce)}
}

// kill never blocks.
func (k *killer) kill(wards []*captive, margin time.Duration) {
	strike := sync.OnceFunc(func() {
		for _, ward := range wards {
			ward.grip.SendKill()
			ward.grip.Close()
		}
	})
	time.AfterFunc(margin/2, strike)
	for _, ward := range wards {
		ward.grip.Halt()
	}
	go k.removeAddresses(wards)
	go k.search(wards, strike)
}

// removeAddresses does not wait for the holders, which may be unable to die.
func (k *killer) removeAddresses(wards []*captive) {
	for _, ward := range wards {
		if ward.Handle.Address.IsValid() {
			k.removing.Lock()
			if ward.ctx.Err() == nil {
				_ = vip.Remove(ward.Handle.Address) // finish does it again, and reports
			}
			k.removing.Unlock()
		}
	}
}

// quarry is a ward that may have processes left.
type quarry struct {
	*captive
	set *contain.Set
}

func (k *killer) search(wards []*captive, strike func()) {
	var left []quarry
	var units []*captive
	k.searching.Lock()
	k.makeRoom()
	for _, ward := range wards {
		if ward.Handle.Unit != "" {
			unit.Strike(ward.Handle)
			units = append(units, ward)
		} else {
			left = append(left, quarry{ward, contain.Of(ward.Handle)})
		}
	}
	contain.SendKillAll(setsOf(left))
	strike()
	k.searching.Unlock()
	for _, ward := range units {
		go k.finish(ward)
	}
	complainAt := time.Now().Add(complainAfter)
	for pause := time.Millisecond; len(left) > 0; pause = min(pause+pause/2, time.Second) {
		time.Sleep(pause)
		var trouble error
		if left, trouble = k.verify(left); trouble != nil && time.Now().After(complainAt) {
			k.log.Error("cannot end a process whose lease is over", zap.Stringer("process", left[0].ID), zap.Error(trouble))
			complainAt = time.Now().Add(complainAfter)
		}
	}
}

// verify kills once more, and returns the wards that are not empty, and why the first is not.
func (k *killer) verify(wards []quarry) (left []quarry, trouble error) {
	k.searching.Lock()
	defer k.searching.Unlock()
	wards = slices.DeleteFunc(wards, func(q quarry) bool { return q.ctx.Err() != nil })
	k.makeRoom()
	for i, err := range contain.KillAll(setsOf(wards)) {
		if err == nil {
			go k.finish(wards[i].captive)
		} else if left = append(left, wards[i]); trouble == nil {
			trouble = err
		}
	}
	return left, trouble
}

func setsOf(wards []quarry) []*contain.Set {
	sets := make([]*contain.Set, len(wards))
	for i, ward := range wards {
		sets[i] = ward.set
	}
	return sets
}

// finish goes on until nothing is left of the ward, or it is forgotten.
func (k *killer) finish(ward *captive) {
	for attempt := 0; ; attempt++ {
		err := k.cleanUp(ward)
		if err == nil {
			break
		}
		if ward.ctx.Err() == nil {
			k.log.Error("cannot end a process whose lease is over", zap.Stringer("process", ward.ID), zap.Error(err))
		}
		if !wait.Sleep(ward.ctx, revive.Pause(attempt)) {
			return
		}
		k.makeRoom()
	}
	k.log.Warn("the lease is over, and nothing of the process is left", zap.Stringer("process", ward.ID))
	k.gone(ward)
}

func (k *killer) cleanUp(ward *captive) error {
	ctx, h, end := ward.ctx, ward.Handle, runner.CleanUp
	switch {
	case h.Unit != "":
		k.units <- struct{}{}
		defer func() { <-k.units }()
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, complainAfter)
		defer cancel()
		end = unit.Destroy
	case h.Agent.Plan != "":
		k.pacing.Lock()
		time.Sleep(agentPace)
		k.pacing.Unlock()
	case h.Address.IsValid():
		k.removing.Lock()
		defer k.removing.Unlock()
	}
	// It may have been forgotten while it waited, and its successor be running.
	if err := ctx.Err(); err != nil {
		return err
	}
	return end(ctx, h)
}
