package alert

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/api"
)

const (
	maxWaiting = 1000
	// maxRejections keeps an alert that a webhook will never take from holding up the rest.
	maxRejections = 3
)

// pace holds the times of delivery.
type pace struct {
	firstRetry, lastRetry, giveUp time.Duration
	// poll is how often a decider that stands by asks the others. It waits for
	// one that has not seen the event yet no longer than lag.
	poll, lag time.Duration
}

var usualPace = pace{
	firstRetry: 500 * time.Millisecond, lastRetry: 30 * time.Second, giveUp: time.Hour,
	poll: 250 * time.Millisecond, lag: 5 * time.Second,
}

// lane is the queue of one destination, so that a dead one holds up no other.
// The Sender's lock guards it.
type lane struct {
	*Sender
	id     api.DestinationID
	to     apptree.Alert
	number int
	cancel context.CancelFunc
	wake   chan struct{}
	// from is the event after which this decider first knew of the destination,
	// and resumed the one up to which earlier runs have dealt with it.
	from, resumed uint64
	// queue has the alerts on the quorum first, and then the others by Seq.
	queue []waiting
	// failures counts the failed attempts in a row.
	failures   int
	sending    bool
	overflowed bool
}

type waiting struct {
	Alert
	since      time.Time
	rejections int
}

func (s *Sender) openLane(id api.DestinationID, record laneRecord) *lane {
	ctx, cancel := context.WithCancel(s.ctx)
	l := &lane{Sender: s, id: id, cancel: cancel, wake: make(chan struct{}, 1), from: record.From, resumed: record.Done}
	for _, a := range record.Own {
		l.add(a)
	}
	s.workers.Go(func() { l.work(ctx) })
	return l
}

// own counts the alerts that no other decider has.
func (l *lane) own() (n int) {
	for n < len(l.queue) && l.queue[n].Seq == 0 {
		n++
	}
	return n
}

// done returns the event up to which nothing is left to send.
func (l *lane) done() uint64 {
	if n := l.own(); n < len(l.queue) {
		return l.queue[n].Seq - 1
	}
	return max(l.seen, l.resumed)
}

func (l *lane) add(a Alert) {
	if len(l.queue) >= maxWaiting {
		oldest := l.own() % len(l.queue) // one on the quorum only if there is no other
		l.queue = slices.Delete(l.queue, oldest, oldest+1)
		l.counts.Dropped++
		if !l.overflowed {
			l.overflowed = true
			l.cfg.Log.Error("too many alerts wait, so the oldest are dropped", zap.Int("destination", l.number))
		}
	}
	at := len(l.queue)
	if a.Seq == 0 {
		at = l.own()
	}
	l.queue = slices.Insert(l.queue, at, waiting{Alert: a, since: time.Now()})
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *lane) remove(gone func(waiting) bool) {
	before := len(l.queue)
	if l.queue = slices.DeleteFunc(l.queue, gone); len(l.queue) < before {
		l.save()
	}
	if len(l.queue) == 0 {
		l.queue, l.failures, l.overflowed = nil, 0, false
	}
}

func (l *lane) work(ctx context.Context) {
	for ctx.Err() == nil {
		// New alerts do not cut a pause short, or they would defeat the back-off.
		var elapsed <-chan time.Time
		wake := l.wake
		if pause := l.turn(ctx); pause > 0 {
			elapsed, wake = time.After(pause), nil
		}
		select {
		case <-elapsed:
		case <-wake:
		case <-ctx.Done():
		}
	}
}

// turn sends what is this decider's to send. It returns the pause before the
// next turn, or zero if nothing waits.
func (l *lane) turn(ctx context.Context) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer func() { l.sending = false }()
	var others []peer
	for asked := false; len(l.queue) > 0 && ctx.Err() == nil; {
		head := l.queue[0]
		if head.Seq != 0 && !asked {
			members := l.members
			l.mu.Unlock()
			others, asked = l.peers.take(ctx, l.cfg, members, head.since, l.pace.poll/2), true
			l.mu.Lock()
			l.remove(func(w waiting) bool {
				return slices.ContainsFunc(others, func(p peer) bool { return p.hasSent(l.id, w.Seq) })
			})
			continue
		}
		patient := time.Since(head.since) < l.pace.lag
		if head.Seq != 0 && slices.ContainsFunc(others, func(p peer) bool { return p.willSend(l.id, head.Seq, patient) }) {
			return l.pace.poll
		}
		to := l.to
		l.sending = true
		l.mu.Unlock()
		err := deliver(ctx, to, l.cfg.Dir, head.Alert)
		l.mu.Lock()
		if err == nil {
			l.sent(head)
		} else if ctx.Err() == nil {
			return l.failed(head, err)
		}
	}
	return 0
}

func (l *lane) sent(a waiting) {
	l.counts.Sent++
	l.failures = 0
	l.cfg.Log.Info("sent an alert", zap.Int("destination", l.number), zap.String("kind", string(a.Kind)), zap.String("id", a.ID))
	l.remove(func(w waiting) bool { return w.ID == a.ID })
}

// failed returns the pause before the next attempt.
func (l *lane) failed(a waiting, err error) time.Duration {
	pause := min(l.pace.firstRetry<<min(l.failures, 16), l.pace.lastRetry)
	l.counts.Failures++
	l.failures++
	if i := slices.IndexFunc(l.queue, func(w waiting) bool { return w.ID == a.ID }); i >= 0 && errors.Is(err, errRejected) {
		l.queue[i].rejections++
	}
	log := l.cfg.Log.With(zap.Int("destination", l.number))
	log.Warn("cannot send an alert", zap.String("id", a.ID), zap.Error(err))
	before := len(l.queue)
	l.remove(func(w waiting) bool { return w.rejections >= maxRejections || time.Since(w.since) > l.pace.giveUp })
	if dropped := before - len(l.queue); dropped > 0 {
		l.counts.Dropped += uint64(dropped)
		log.Error("gave up on alerts", zap.Int("alerts", dropped))
	}
	return pause
}
