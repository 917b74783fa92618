package alert

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/wait"
)

// maxRejections keeps an alert that a webhook will never take from holding up the rest.
const maxRejections = 3

// pace holds the times of delivery.
type pace struct {
	retry backoff.Doubling
	// giveUp is the age at which an alert that cannot be sent is dropped.
	giveUp time.Duration
	// poll is how often a decider that leaves an alert to another asks whether it was sent.
	poll time.Duration
	// lag is how long it leaves the alert to one that has not even seen the event.
	lag time.Duration
}

var usualPace = pace{
	retry:  backoff.Doubling{First: 500 * time.Millisecond, Max: 30 * time.Second},
	giveUp: time.Hour, poll: 250 * time.Millisecond, lag: 5 * time.Second,
}

// counters are the totals behind api.AlertCounts.
type counters struct{ sent, failures, dropped atomic.Uint64 }

// destination delivers the alerts for one [[alert]] table, one at a time and in
// order. Each has its own goroutine, so that a dead one holds up no other. An
// alert leaves the queue only when some decider has sent it, or it is counted as dropped.
type destination struct {
	id api.DestinationID
	// from is the event after which this decider first knew of the destination.
	// resumed is the event up to which earlier runs of this decider have dealt with it.
	from, resumed uint64

	dir    string
	log    *zap.Logger
	peers  *peers
	counts *counters
	// save asks for the record to be written. It does not block.
	save   func()
	cancel context.CancelFunc
	wake   chan struct{}

	// mu is never held during a delivery, or while peers are asked.
	mu   sync.Mutex
	pace pace
	to   apptree.Alert
	// number is the table's position in the definition. The log gives that, since
	// the URL or the command may be a secret.
	number int
	queue  queue
	// failures counts the failed attempts in a row.
	failures int
	sending  bool
	// overflowed says that the log has the overflow, and is reset when the queue is empty.
	overflowed bool
}

// configure takes the destination's table from a new definition.
func (d *destination) configure(to apptree.Alert, number int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.to, d.number = to, number
}

func (d *destination) wants(a Alert) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return a.isFor(d.to)
}

// add queues an alert, unless an earlier run has dealt with its event.
func (d *destination) add(a Alert) {
	if !a.isLocal() && a.Seq <= d.resumed {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.queue.add(a, time.Now()) {
		d.counts.dropped.Add(1)
		if !d.overflowed {
			d.overflowed = true
			d.log.Error("too many alerts wait, so the oldest are dropped", zap.Int("destination", d.number))
		}
	}
	wait.Nudge(d.wake)
}

func (d *destination) waiting() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.queue.len()
}

// progress and record take the last event that the Sender has read.
func (d *destination) progress(seen uint64) api.Delivery {
	d.mu.Lock()
	defer d.mu.Unlock()
	return api.Delivery{From: d.from, Done: d.queue.done(max(seen, d.resumed)), Seen: seen, Sending: d.sending, Failing: d.failures > 0}
}

func (d *destination) record(seen uint64) destinationRecord {
	d.mu.Lock()
	defer d.mu.Unlock()
	return destinationRecord{From: d.from, Done: d.queue.done(max(seen, d.resumed)), Local: d.queue.local()}
}

// worthWaitingFor reports whether a delivery is under way, or a local alert is
// about to be tried for the first time.
func (d *destination) worthWaitingFor() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.sending || d.failures == 0 && d.queue.countLocal() > 0
}

func (d *destination) run(ctx context.Context) {
	for ctx.Err() == nil {
		// New alerts do not cut a pause short, or they would defeat the back-off.
		var elapsed <-chan time.Time
		wake := d.wake
		if pause := d.sendQueued(ctx); pause > 0 {
			elapsed, wake = time.After(pause), nil
		}
		select {
		case <-elapsed:
		case <-wake:
		case <-ctx.Done():
		}
	}
}

// sendQueued sends alerts until one fails, or is best left to another decider. It
// returns the pause before it should be called again, or zero if nothing waits.
func (d *destination) sendQueued(ctx context.Context) time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	// sending stays set between two alerts, or a peer that asked then would send the next too.
	defer func() { d.sending = false }()
	var others []peer
	for asked := false; d.queue.len() > 0 && ctx.Err() == nil; {
		head := d.queue.head()
		if !head.isLocal() && !asked {
			maxAge := d.pace.poll / 2
			d.mu.Unlock()
			others, asked = d.peers.progress(ctx, head.since, maxAge), true
			d.mu.Lock()
			d.remove(func(w waiting) bool {
				return slices.ContainsFunc(others, func(p peer) bool { return p.hasSent(d.id, w.Seq) })
			})
			continue
		}
		recent := time.Since(head.since) < d.pace.lag
		if !head.isLocal() && slices.ContainsFunc(others, func(p peer) bool { return p.willSend(d.id, head.Seq, recent) }) {
			return d.pace.poll
		}
		to := d.to
		d.sending = true
		d.mu.Unlock()
		err := deliver(ctx, to, d.dir, head.Alert)
		d.mu.Lock()
		if err == nil {
			d.sent(head)
		} else if ctx.Err() == nil {
			return d.failed(head, err)
		}
	}
	return 0
}

// sent is called with the lock held, as are failed and remove.
func (d *destination) sent(a waiting) {
	d.counts.sent.Add(1)
	d.failures = 0
	d.log.Info("sent an alert", zap.Int("destination", d.number), zap.String("kind", string(a.Kind)), zap.String("id", a.ID))
	d.remove(func(w waiting) bool { return w.ID == a.ID })
}

// failed returns the pause before the next attempt.
func (d *destination) failed(a waiting, err error) time.Duration {
	pause := d.pace.retry.Nth(d.failures)
	d.counts.failures.Add(1)
	d.failures++
	if errors.Is(err, errRejected) {
		d.queue.reject(a.ID)
	}
	log := d.log.With(zap.Int("destination", d.number))
	log.Warn("cannot send an alert", zap.String("id", a.ID), zap.Error(err))
	if dropped := d.remove(func(w waiting) bool { return w.rejections >= maxRejections || time.Since(w.since) > d.pace.giveUp }); dropped > 0 {
		d.counts.dropped.Add(uint64(dropped))
		log.Error("gave up on alerts", zap.Int("alerts", dropped))
	}
	return pause
}

func (d *destination) remove(gone func(waiting) bool) (removed int) {
	if removed = d.queue.remove(gone); removed > 0 {
		d.save()
	}
	if d.queue.len() == 0 {
		d.failures, d.overflowed = 0, false
	}
	return removed
}
