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

	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

const (
	// A name is looked up again after refreshEvery, or after retryEvery if that
	// failed. A dial brings the lookup forward, but not to within longestPause of the last.
	refreshEvery = 10 * time.Second
	retryEvery   = time.Second
	// A lookup is given up after hastyLookup, so that a lost query costs little.
	// Then one more gets patientLookup, for the sake of a slow name server.
	hastyLookup   = time.Second
	patientLookup = 30 * time.Second
)

// Addresses holds what DNS names resolved to, in the order in which to try them.
type Addresses map[string][]netip.Addr

// Equal ignores the order, which many name servers change with each answer.
func (a Addresses) Equal(other Addresses) bool { return maps.EqualFunc(a, other, sameAddresses) }

func sameAddresses(a, b []netip.Addr) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(addr netip.Addr) bool { return !slices.Contains(b, addr) })
}

// addressBook keeps the last good addresses of the names that a mesh dials, so
// that no dial waits for a name server that has answered once. The certificate
// tells who answers at an address, so a stale one does no harm. The zero value
// follows no name.
type addressBook struct {
	ctx     context.Context
	running *sync.WaitGroup
	lookUp  func(ctx context.Context, name string) ([]netip.Addr, error)
	changed func()

	mu      sync.Mutex
	earlier Addresses
	entries map[string]*entry
}

// entry is one name, for which at most two lookups are under way.
type entry struct {
	name   string
	stop   context.CancelFunc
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
	host, _, _ := net.SplitHostPort(endpoint) // the dial complains of a bad one
	if _, err := netip.ParseAddr(host); err == nil {
		return ""
	}
	return host
}

// follow sets the endpoints whose names are kept. Only those in force can cause trouble.
func (b *addressBook) follow(inForce, fallbacks []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	former := b.entries
	b.entries = map[string]*entry{}
	for i, endpoint := range slices.Concat(inForce, fallbacks) {
		name := nameIn(endpoint)
		if name == "" || b.entries[name] != nil {
			continue
		}
		e := former[name]
		if delete(former, name); e == nil {
			e = b.begin(name)
		}
		b.entries[name], e.inForce = e, i < len(inForce)
	}
	for _, e := range former {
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
	patient := make(chan struct{}, 1)
	for {
		pause := refreshEvery
		err := b.refresh(ctx, e, hastyLookup)
		if err != nil {
			pause = retryEvery
		}
		if timedOut(err) && len(patient) == 0 {
			patient <- struct{}{}
			b.running.Go(func() {
				_ = b.refresh(ctx, e, patientLookup) // the entry has the result
				<-patient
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
	// A daemon without descriptors knows nothing of its name server.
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
	case limit == hastyLookup: // a patient one may fail long after a later one has succeeded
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
		// A shared resolver would make this attempt wait for an earlier one's lost query.
		tcp := net.Dialer{Resolver: &net.Resolver{}}
		return tcp.DialContext(ctx, "tcp", endpoint)
	}
	// The address may have changed, and then the next attempt has the new one.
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
	_, port, _ := net.SplitHostPort(endpoint) // nameIn has done so before
	return dialAny(ctx, addresses, port)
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

// whyUnresolved leaves out the ports, which differ from one failure to the next.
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
