package alert

import (
	"context"
	"slices"
	"sync"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
)

// askWait is how long a decider has to answer before another sends in its place.
const askWait = 2 * time.Second

// peer is another decider's answer. One that gave none has no progress.
type peer struct {
	// ahead says that it comes before this decider in the cluster's order.
	ahead    bool
	progress api.AlertProgress
}

func (p peer) hasSent(id api.DestinationID, seq uint64) bool {
	return p.progress[id].From < seq && seq <= p.progress[id].Done
}

// willSend reports whether the alert is best left to the peer. With patient,
// that may be one which has yet to see the event.
func (p peer) willSend(id api.DestinationID, seq uint64, patient bool) bool {
	d, has := p.progress[id]
	return has && d.From < seq && !d.Failing && (d.Sending || p.ahead && (seq <= d.Seen || patient))
}

// survey asks the other deciders, once for all the lanes that want to know.
type survey struct {
	mu           sync.Mutex
	began, ended time.Time
	peers        []peer
}

// take returns answers that were asked for after since, and came within maxAge.
func (s *survey) take(ctx context.Context, cfg Config, members []apptree.HostName, since time.Time, maxAge time.Duration) []peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.began.After(since) && time.Since(s.ended) < maxAge {
		return s.peers
	}
	began := time.Now()
	limited, cancel := context.WithTimeout(ctx, askWait)
	defer cancel()
	peers, rank := make([]peer, len(members)), slices.Index(members, cfg.Self)
	var asking sync.WaitGroup
	for i, name := range members {
		if i != rank {
			asking.Go(func() {
				if progress, err := cfg.Ask(limited, name); err == nil {
					peers[i] = peer{ahead: i < rank || rank < 0, progress: progress}
				}
			})
		}
	}
	asking.Wait()
	if ctx.Err() == nil {
		s.began, s.ended, s.peers = began, time.Now(), peers
	}
	return peers
}
