package alert

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
)

// askWait is how long a decider has to answer before another sends in its place.
const askWait = 2 * time.Second

// peer is another decider's answer. It is the zero value if that decider gave none.
type peer struct {
	// ahead says that it comes before this decider in the cluster's order.
	ahead    bool
	progress api.AlertProgress
}

func (p peer) hasSent(id api.DestinationID, seq uint64) bool {
	return p.progress[id].From < seq && seq <= p.progress[id].Done
}

// willSend reports whether the alert is best left to the peer: because that is
// sending now, or comes first in the order and has seen the event. For a recent
// event, the peer need not have seen it yet.
func (p peer) willSend(id api.DestinationID, seq uint64, recent bool) bool {
	d, has := p.progress[id]
	return has && d.From < seq && !d.Failing && (d.Sending || p.ahead && (seq <= d.Seen || recent))
}

// peers asks the other deciders for their progress. One round of questions is
// under way at a time, and the destinations share its answers.
type peers struct {
	self apptree.HostName
	ask  func(context.Context, apptree.HostName) (api.AlertProgress, error)
	// ordered holds the deciders in the cluster's order. It is not under mu, which
	// is held for a whole round: the decider's loop must not wait for that.
	ordered atomic.Pointer[[]apptree.HostName]

	mu           sync.Mutex
	began, ended time.Time
	answers      []peer
}

func (p *peers) members() []apptree.HostName {
	if members := p.ordered.Load(); members != nil {
		return *members
	}
	return nil
}

func (p *peers) setMembers(members []apptree.HostName) {
	if !slices.Equal(p.members(), members) {
		p.ordered.Store(new(slices.Clone(members)))
	}
}

// progress returns the answers of the last round if that began after since and
// ended within maxAge, and else those of a new round.
func (p *peers) progress(ctx context.Context, since time.Time, maxAge time.Duration) []peer {
	members := p.members()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.began.After(since) && time.Since(p.ended) < maxAge {
		return p.answers
	}
	began := time.Now()
	limited, cancel := context.WithTimeout(ctx, askWait)
	defer cancel()
	answers, rank := make([]peer, len(members)), slices.Index(members, p.self)
	var asking sync.WaitGroup
	for i, name := range members {
		if i != rank {
			asking.Go(func() {
				if progress, err := p.ask(limited, name); err == nil {
					answers[i] = peer{ahead: i < rank || rank < 0, progress: progress}
				}
			})
		}
	}
	asking.Wait()
	// A round that its caller cut short would tell other destinations that nobody answers.
	if ctx.Err() == nil {
		p.began, p.ended, p.answers = began, time.Now(), answers
	}
	return answers
}
