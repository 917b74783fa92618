package alert

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sort"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// closeWait bounds how long Close waits for deliveries, and again for the disk.
const closeWait = 2 * time.Second

// Config is what a Sender is made with.
type Config struct {
	Self apptree.HostName
	// Path is the file that records what was sent. A file that was written beside
	// another Store is ignored, since event numbers belong to a store.
	Path  string
	Store recovery.StoreID
	// Dir is where commands run.
	Dir string
	// Ask returns another decider's Progress.
	Ask func(context.Context, apptree.HostName) (api.AlertProgress, error)
	Log *zap.Logger
}

// Sender sends one decider's alerts. With no [[alert]] table it has no goroutine
// and no timer. Its methods are safe for concurrent use; only Close blocks.
type Sender struct {
	cfg     Config
	pace    pace
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
	peers   peers
	counts  counters
	writer  recordWriter

	// mu is taken before a destination's lock, never after.
	mu           sync.Mutex
	def          *apptree.Definition
	destinations map[api.DestinationID]*destination
	// seen is the last event that was read into crashes and the destinations.
	seen    uint64
	crashes crashes
	quorum  quorumWatch
	// earlier is the last run's record of the destinations, until the first Follow uses it.
	earlier map[api.DestinationID]destinationRecord
}

// New returns a Sender that goes on where the last with this Config stopped.
func New(cfg Config) *Sender {
	s := &Sender{cfg: cfg, pace: usualPace, peers: peers{self: cfg.Self, ask: cfg.Ask}, crashes: crashes{}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.writer.write = func() {
		if err := s.record().write(cfg.Path); err != nil {
			cfg.Log.Warn("cannot record which alerts were sent; a restart may repeat some", zap.Error(err))
		}
	}
	// An unreadable record is only logged: alerts must not keep a decider from starting.
	switch r, err := readRecord(cfg.Path); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		cfg.Log.Warn("cannot read which alerts were sent; this decider sends only new ones", zap.Error(err))
	case r.Store == cfg.Store:
		s.earlier, s.quorum.lost = r.Destinations, r.QuorumLost
	}
	return s
}

// Follow takes the planner's definition and state after a step. fresh is how many
// events that step added: a new destination gets no alert for events before those.
func (s *Sender) Follow(def *apptree.Definition, state *recovery.State, fresh int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.peers.setMembers(state.Members)
	if def != s.def {
		s.define(def, state.LastEvent-uint64(fresh))
	}
	if len(s.destinations) == 0 || s.seen == state.LastEvent {
		return
	}
	unread := state.Events[sort.Search(len(state.Events), func(i int) bool { return state.Events[i].Seq > s.seen }):]
	for _, event := range unread {
		if a, ok := s.crashes.read(event); ok {
			s.raise(a)
		}
	}
	s.seen = state.LastEvent
}

// define takes a new definition. A destination that it keeps also keeps its queue,
// and one that it adds begins after the event from.
func (s *Sender) define(def *apptree.Definition, from uint64) {
	old := s.destinations
	s.def, s.destinations = def, map[api.DestinationID]*destination{}
	for i, to := range def.Alerts {
		id := api.DestinationID(digest(to.Command, to.Webhook, to.On))
		switch {
		case s.destinations[id] != nil: // an equal table came before
		case old[id] != nil:
			s.destinations[id] = old[id]
			old[id].configure(to, i+1)
			delete(old, id)
		default:
			record, known := s.earlier[id]
			if !known {
				record = destinationRecord{From: from, Done: from}
			}
			s.destinations[id] = s.open(id, to, i+1, record)
		}
	}
	for _, d := range old {
		d.cancel()
		if waiting := d.waiting(); waiting > 0 {
			s.counts.dropped.Add(uint64(waiting))
			s.cfg.Log.Warn("dropped the alerts for a destination that is no longer defined", zap.Int("alerts", waiting))
		}
	}
	if len(s.destinations)+len(old)+len(s.earlier) > 0 {
		s.writer.request()
	}
	s.earlier = nil
}

func (s *Sender) open(id api.DestinationID, to apptree.Alert, number int, record destinationRecord) *destination {
	ctx, cancel := context.WithCancel(s.ctx)
	d := &destination{
		id: id, from: record.From, resumed: record.Done, to: to, number: number, pace: s.pace,
		dir: s.cfg.Dir, log: s.cfg.Log, peers: &s.peers, counts: &s.counts, save: s.writer.request,
		cancel: cancel, wake: make(chan struct{}, 1),
	}
	for _, a := range record.Local {
		d.add(a)
	}
	s.workers.Go(func() { d.run(ctx) })
	return d
}

func (s *Sender) raise(a Alert) {
	a = a.completed(s.def.Cluster.Name, s.cfg.Self)
	for _, d := range s.destinations {
		if d.wants(a) {
			d.add(a)
		}
	}
}

// WatchesQuorum reports whether Quorum is worth calling.
func (s *Sender) WatchesQuorum() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range s.destinations {
		if d.wants(Alert{Kind: apptree.AlertQuorum}) {
			return slices.Contains(s.peers.members(), s.cfg.Self)
		}
	}
	return false
}

// Quorum raises an alert for the loss or return of the quorum, once that has lasted
// a lease. The log cannot record a lost quorum, so each decider sends its own
// alert. Call Follow first.
func (s *Sender) Quorum(sample QuorumSample) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if a, changed := s.quorum.observe(sample, s.def.Cluster.Lease, s.cfg.Self); changed {
		s.raise(a)
		s.writer.request()
	}
}

// Progress is the answer to another decider's Ask.
func (s *Sender) Progress() api.AlertProgress {
	s.mu.Lock()
	defer s.mu.Unlock()
	progress := api.AlertProgress{}
	for id, d := range s.destinations {
		progress[id] = d.progress(s.seen)
	}
	return progress
}

// Counts returns the numbers for the metrics.
func (s *Sender) Counts() (counts api.AlertCounts) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Read the queues first, so that an alert which has left one is in the totals.
	for _, d := range s.destinations {
		counts.Waiting += d.waiting()
	}
	counts.Sent, counts.Failures, counts.Dropped = s.counts.sent.Load(), s.counts.failures.Load(), s.counts.dropped.Load()
	return counts
}

func (s *Sender) record() record {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := record{Version: recordVersion, Store: s.cfg.Store, QuorumLost: s.quorum.lost, Destinations: map[api.DestinationID]destinationRecord{}}
	for id, d := range s.destinations {
		r.Destinations[id] = d.record(s.seen)
	}
	return r
}

// Close waits a moment for the deliveries that are under way, and for alerts on
// the quorum. The rest waits for the next run, or is sent by another decider.
func (s *Sender) Close() {
	waitWhile(s.delivering)
	s.cancel()
	s.workers.Wait()
	waitWhile(s.writer.busy)
}

func (s *Sender) delivering() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range s.destinations {
		if d.worthWaitingFor() {
			return true
		}
	}
	return false
}

// waitWhile returns when busy is false, or after closeWait.
func waitWhile(busy func() bool) {
	for limit := time.Now().Add(closeWait); time.Now().Before(limit) && busy(); {
		time.Sleep(5 * time.Millisecond)
	}
}
