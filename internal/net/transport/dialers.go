package transport

import (
	"context"
	"sync"

	"coppice/apptree"
	"coppice/internal/net/keys"
)

// dialers keeps exactly one dialer running for each listed decider, and has the
// address book follow the DNS names that those use.
type dialers struct {
	dialConfig
	ctx     context.Context
	running *sync.WaitGroup

	mu       sync.Mutex
	byHost   map[apptree.HostName]*dialer
	fallback map[apptree.HostName]string
	frozen   bool
}

// set lists the deciders with their endpoints. A dialer whose endpoint is unchanged goes on.
func (s *dialers) set(deciders map[apptree.HostName]string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.frozen {
		return
	}
	for host, d := range s.byHost {
		if endpoint, listed := deciders[host]; !listed || endpoint != d.endpoint {
			d.stop()
			delete(s.byHost, host)
		}
	}
	for host, endpoint := range deciders {
		id := keys.Identity{Role: keys.Decider, Host: host}
		if s.byHost[host] != nil || id == s.creds.Identity {
			continue
		}
		ctx, stop := context.WithCancel(s.ctx)
		d := &dialer{
			dialConfig: s.dialConfig, decider: id, endpoint: endpoint, fallback: func() string { return s.fallbackOf(host) },
			stop: stop, installed: s.peers.watch(id), lastFailure: map[string]string{},
		}
		s.byHost[host] = d
		s.running.Go(func() { d.run(ctx) })
	}
	s.followNames()
}

func (s *dialers) setFallback(endpoints map[apptree.HostName]string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fallback = endpoints; !s.frozen && len(s.byHost) > 0 {
		s.followNames()
	}
}

func (s *dialers) fallbackOf(decider apptree.HostName) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fallback[decider]
}

// followNames is called with the lock held.
func (s *dialers) followNames() {
	var inForce, fallbacks []string
	for host, d := range s.byHost {
		inForce, fallbacks = append(inForce, d.endpoint), append(fallbacks, s.fallback[host])
	}
	s.names.follow(inForce, fallbacks)
}

// freeze keeps later calls from starting goroutines, so that those that run can be waited for.
func (s *dialers) freeze() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.frozen = true
}
