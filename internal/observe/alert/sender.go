package alert

import (
	"context"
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
	// Path is the file that remembers what was sent. It counts only beside the same Store.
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
	peers   survey

	mu      sync.Mutex
	def     *apptree.Definition
	members []apptree.HostName
	lanes   map[api.DestinationID]*lane
	// seen is the last event that was read into crashes and the lanes.
	seen    uint64
	crashes crashes
	quorum  quorumWatch
	counts  api.AlertCounts
	// earlier is what the last run left, until the first definition takes it over.
	earlier map[api.DestinationID]laneRecord
	// unsaved says that the file is behind, and saving that it is being written.
	unsaved, saving bool
}

// New returns a Sender that goes on where the last with this Config stopped.
func New(cfg Config) *Sender {
	s := &Sender{cfg: cfg, pace: usualPace, lanes: map[api.DestinationID]*lane{}, crashes: crashes{}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.load()
	return s
}

// Follow takes the planner's definition and state after a step, of whose events
// the last fresh are new. A new destination gets no alert for older ones.
func (s *Sender) Follow(def *apptree.Definition, state *recovery.State, fresh int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(s.members, state.Members) {
		s.members = slices.Clone(state.Members)
	}
	if def != s.def {
		s.define(def, state.LastEvent-uint64(fresh))
	}
	if len(s.lanes) == 0 || s.seen == state.LastEvent {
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

// define keeps the lanes of the destinations that stay.
func (s *Sender) define(def *apptree.Definition, from uint64) {
	old := s.lanes
	s.def, s.lanes = def, map[api.DestinationID]*lane{}
	for i, to := range def.Alerts {
		id := api.DestinationID(digest(to.Command, to.Webhook, to.On))
		if s.lanes[id] != nil {
			continue
		}
		l := old[id]
		if l == nil {
			record, known := s.earlier[id]
			if !known {
				record = laneRecord{From: from, Done: from}
			}
			l = s.openLane(id, record)
		}
		l.to, l.number = to, i+1
		s.lanes[id] = l
		delete(old, id)
	}
	for _, l := range old {
		l.cancel()
		if waiting := len(l.queue); waiting > 0 {
			s.counts.Dropped += uint64(waiting)
			s.cfg.Log.Warn("dropped the alerts for a destination that is no longer defined", zap.Int("alerts", waiting))
		}
	}
	if len(s.lanes)+len(old)+len(s.earlier) > 0 {
		s.save()
	}
	s.earlier = nil
}

func (s *Sender) raise(a Alert) {
	a = a.sealed(s.def.Cluster.Name, s.cfg.Self)
	for _, l := range s.lanes {
		if a.isFor(l.to) && (a.Seq == 0 || a.Seq > l.resumed) {
			l.add(a)
		}
	}
}

// Progress is the answer to another decider's Ask.
func (s *Sender) Progress() api.AlertProgress {
	s.mu.Lock()
	defer s.mu.Unlock()
	progress := api.AlertProgress{}
	for id, l := range s.lanes {
		progress[id] = api.Delivery{From: l.from, Done: l.done(), Seen: s.seen, Sending: l.sending, Failing: l.failures > 0}
	}
	return progress
}

// Counts returns the numbers for the metrics.
func (s *Sender) Counts() api.AlertCounts {
	s.mu.Lock()
	defer s.mu.Unlock()
	counts := s.counts
	for _, l := range s.lanes {
		counts.Waiting += len(l.queue)
	}
	return counts
}

// Close gives what is being sent, and a word on the quorum, a moment to get out.
// The rest waits for the next run, or is sent by another decider.
func (s *Sender) Close() {
	s.await(func() bool {
		for _, l := range s.lanes {
			if l.sending || l.failures == 0 && len(l.queue) > 0 && l.queue[0].Seq == 0 {
				return false
			}
		}
		return true
	})
	s.cancel()
	s.workers.Wait()
	s.await(func() bool { return !s.saving })
}

func (s *Sender) await(done func() bool) {
	for limit := time.Now().Add(closeWait); time.Now().Before(limit); time.Sleep(5 * time.Millisecond) {
		s.mu.Lock()
		ok := done()
		s.mu.Unlock()
		if ok {
			return
		}
	}
}
