package transport

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"coppice/internal/sys/multidial"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

const (
	maxAddresses = 8
	// stagger is how long one address of a name may be silent before the next is tried too.
	stagger = 100 * time.Millisecond
	// A name is looked up again after refreshEvery, or after retryEvery if that
	// failed. A dial brings the lookup forward, but not to within longestPause of the last.
	refreshEvery = 10 * time.Second
	retryEvery   = time.Second
	// A lookup is given up after shortLookup, so that a lost query costs little. After
	// such a timeout, one lookup with longLookup runs beside the short ones, so that a
	// slow name server can still answer.
	shortLookup = time.Second
	longLookup  = 30 * time.Second
)

// Addresses holds what DNS names resolved to, in the order in which to try them.
type Addresses map[string][]netip.Addr

// Equal ignores the order, which many name servers change with each answer.
func (a Addresses) Equal(other Addresses) bool { return maps.EqualFunc(a, other, sameAddresses) }

func sameAddresses(a, b []netip.Addr) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(addr netip.Addr) bool { return !slices.Contains(b, addr) })
}

// addressBook keeps the last good addresses of the names that a mesh dials, and
// refreshes them in the background. Once a name has resolved, no dial waits for the
// name server again. A stale address does no harm, since the certificate shows who
// answers there. The zero value follows no name, and resolves at each dial.
type addressBook struct {
	ctx     context.Context
	running *sync.WaitGroup
	lookUp  func(ctx context.Context, name string) ([]netip.Addr, error)
	changed func()

	mu sync.Mutex
	// earlier holds the addresses from the daemon's last run.
	earlier Addresses
	entries map[string]*entry
}

// entry is one name, for which at most two lookups are under way.
type entry struct {
	name string
	stop context.CancelFunc
	// wanted is nudged by each dial, to bring the next lookup forward.
	wanted chan struct{}
	// known is closed once there are addresses.
	known chan struct{}

	// These are under the book's lock.
	inForce   bool
	addresses []netip.Addr
	err       error
}

// nameIn returns the DNS name of an endpoint, or "" if it has an address.
func nameIn(endpoint string) string {
	host, _, _ := net.SplitHostPort(endpoint) // dialling reports a malformed endpoint
	if _, err := netip.ParseAddr(host); err == nil {
		return ""
	}
	return host
}

// follow sets the endpoints whose names are kept. trouble reports only on those in
// force, not on the fallbacks.
func (b *addressBook) follow(inForce, fallbacks []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.entries
	b.entries = map[string]*entry{}
	for i, endpoint := range slices.Concat(inForce, fallbacks) {
		name := nameIn(endpoint)
		if name == "" || b.entries[name] != nil {
			continue
		}
		e := old[name]
		if delete(old, name); e == nil {
			e = b.begin(name)
		}
		b.entries[name], e.inForce = e, i < len(inForce)
	}
	for _, e := range old {
		e.stop()
	}
	b.changed()
}

func (b *addressBook) begin(name string) *entry {
	ctx, stop := context.WithCancel(b.ctx)
	e := &entry{name: name, stop: stop, wanted: make(chan struct{}, 1), known: make(chan struct{}), addresses: b.earlier[name]}
	if len(e.addresses) > 0 {
		close(e.known)
	}
	b.running.Go(func() { b.keepFresh(ctx, e) })
	return e
}

func (b *addressBook) keepFresh(ctx context.Context, e *entry) {
	longRunning := make(chan struct{}, 1)
	for {
		pause := refreshEvery
		err := b.refresh(ctx, e, shortLookup)
		if err != nil {
			pause = retryEvery
		}
		if timedOut(err) && len(longRunning) == 0 {
			longRunning <- struct{}{}
			b.running.Go(func() {
				_ = b.refresh(ctx, e, longLookup) // the entry has the result
				<-longRunning
			})
		}
		if !wait.Sleep(ctx, longestPause) {
			return
		}
		select {
		case <-e.wanted:
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

func (b *addressBook) refresh(ctx context.Context, e *entry, limit time.Duration) error {
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	addresses, err := b.lookUp(limited, e.name)
	// A lookup that failed for lack of descriptors says nothing about the name server.
	if ctx.Err() != nil || err != nil && shortage.WhyNoDescriptors() != "" {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case err == nil:
		if e.addresses, e.err = addresses[:min(len(addresses), maxAddresses)], nil; !wait.IsClosed(e.known) {
			close(e.known)
		}
	case limit == shortLookup: // a long one may fail well after a newer one has succeeded
		e.err = err
	}
	b.changed()
	return err
}

// lookUp closes its sockets when ctx ends. Package net would leave them open
// until the name server's time is up.
func lookUp(ctx context.Context, name string) ([]netip.Addr, error) {
	resolver := net.Resolver{PreferGo: true, Dial: func(_ context.Context, network, server string) (net.Conn, error) {
		var dialer net.Dialer
		conn, err := dialer.DialContext(ctx, network, server)
		if err == nil {
			context.AfterFunc(ctx, func() { conn.Close() })
		}
		return conn, err
	}}
	addresses, err := resolver.LookupNetIP(ctx, "ip", name)
	for i, addr := range addresses {
		addresses[i] = addr.Unmap()
	}
	if err != nil && ctx.Err() != nil {
		err = &net.DNSError{Name: name, Err: "no answer", IsTimeout: true}
	}
	return addresses, err
}

// dial connects to an endpoint by TCP.
func (b *addressBook) dial(ctx context.Context, endpoint string) (net.Conn, error) {
	b.mu.Lock()
	e := b.entries[nameIn(endpoint)]
	b.mu.Unlock()
	if e == nil {
		// Use a new resolver: a shared one merges lookups of one name, so this attempt
		// would wait for an earlier one whose query was lost.
		tcp := net.Dialer{Resolver: &net.Resolver{}}
		return tcp.DialContext(ctx, "tcp", endpoint)
	}
	// Ask for a lookup without waiting for it. If the address has changed, the next
	// attempt gets the new one.
	wait.Nudge(e.wanted)
	select {
	case <-e.known:
	case <-ctx.Done():
	}
	b.mu.Lock()
	addresses, err := e.addresses, e.err
	b.mu.Unlock()
	if len(addresses) == 0 {
		return nil, &net.DNSError{Name: e.name, Err: whyUnresolved(err)}
	}
	_, port, _ := net.SplitHostPort(endpoint) // nameIn has parsed it already
	conn, failures := multidial.First(ctx, addresses, port, stagger)
	if conn == nil {
		return nil, failures[0]
	}
	return conn, nil
}

func (b *addressBook) addresses() Addresses {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.entries == nil {
		return b.earlier
	}
	known := Addresses{}
	for name, e := range b.entries {
		if len(e.addresses) > 0 {
			known[name] = e.addresses
		}
	}
	return known
}

func (b *addressBook) trouble() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	var failures []string
	for _, name := range slices.Sorted(maps.Keys(b.entries)) {
		if e := b.entries[name]; e.inForce && e.err != nil {
			sequel := "its last good address is used"
			if len(e.addresses) == 0 {
				sequel = "no address is known"
			}
			failures = append(failures, fmt.Sprintf("%s (%s; %s)", name, whyUnresolved(e.err), sequel))
		}
	}
	if len(failures) == 0 {
		return ""
	}
	return "DNS does not resolve " + strings.Join(failures, ", ") + "; check the name server and /etc/resolv.conf"
}

// whyUnresolved gives a fixed text for each kind of failure. The error's own text
// has port numbers, and would make the same trouble look new each time.
func whyUnresolved(err error) string {
	var lookup *net.DNSError
	switch {
	case err == nil || timedOut(err):
		return "the name server does not answer"
	case errors.As(err, &lookup) && lookup.IsNotFound:
		return "the name server knows no such name"
	}
	return "the name server fails or cannot be reached"
}
