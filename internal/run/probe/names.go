package probe

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"coppice/internal/sys/multidial"
	"coppice/internal/sys/shortage"
)

const (
	// lookupLimit ends a question to the name server, so that the next one soon
	// finds a server that is back. It leaves time for a third server in resolv.conf.
	lookupLimit = 12 * time.Second
	// lookupPatience is how long a probe waits for a name whose last address is known.
	lookupPatience = 250 * time.Millisecond
	// dialStagger is the head start that each address of a name has over the next.
	dialStagger = 250 * time.Millisecond
)

// addressBook resolves the names in probes, and keeps the last good addresses of each.
type addressBook struct {
	mu    sync.Mutex
	names map[string]*nameEntry
}

type nameEntry struct {
	addresses []netip.Addr
	err       error
	// pending is closed when the lookup that is under way ends.
	pending chan struct{}
}

// lookUpBriefly is lookUp with little patience if the name's last good addresses are known.
func (b *addressBook) lookUpBriefly(ctx context.Context, name string, patience time.Duration) ([]netip.Addr, error) {
	b.mu.Lock()
	if entry := b.names[name]; entry != nil && len(entry.addresses) > 0 {
		patience = min(patience, lookupPatience)
	}
	b.mu.Unlock()
	return b.lookUp(ctx, name, patience)
}

// lookUp asks the name server. If that gives no address in time, it returns the
// reason, along with the last good addresses if there are any.
func (b *addressBook) lookUp(ctx context.Context, name string, patience time.Duration) ([]netip.Addr, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	entry := b.names[name]
	if entry == nil {
		entry = &nameEntry{}
		b.names[name] = entry
	}
	if entry.pending == nil {
		entry.pending = make(chan struct{})
		go b.ask(name, entry)
	}
	pending := entry.pending
	b.mu.Unlock()
	answered := false
	select {
	case <-pending:
		answered = true
	case <-time.After(patience):
	case <-ctx.Done():
	}
	if b.mu.Lock(); !answered {
		return entry.addresses, fmt.Errorf("cannot look up %s: %w", name, shortage.NameServer)
	}
	return entry.addresses, entry.err
}

func (b *addressBook) ask(name string, entry *nameEntry) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupLimit)
	defer cancel()
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", name)
	b.mu.Lock()
	defer b.mu.Unlock()
	if entry.err = explainLookup(name, err); err == nil {
		entry.addresses = addresses
	}
	close(entry.pending)
	entry.pending = nil
}

func explainLookup(name string, err error) error {
	if err == nil {
		return nil
	}
	lack := shortage.Quoted(err.Error()) // a DNSError keeps only the text of its cause
	if failure, ok := errors.AsType[*net.DNSError](err); ok && failure.IsNotFound {
		return fmt.Errorf("cannot look up %s: DNS and /etc/hosts know no such host; add it, or correct the name", name)
	} else if lack == "" {
		lack = shortage.NameServer
	}
	return fmt.Errorf("cannot look up %s: %w", name, lack)
}

func isName(host string) bool {
	_, err := netip.ParseAddr(host)
	return host != "" && err != nil
}

// dialAny returns the first connection that any of the addresses accepts. There must be at least one.
func dialAny(ctx context.Context, addresses []netip.Addr, port string) (net.Conn, error) {
	conn, failures := multidial.First(ctx, addresses, port, dialStagger)
	switch {
	case conn != nil:
		return conn, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	}
	return nil, slices.MaxFunc(failures, func(a, b error) int { return weightOf(a) - weightOf(b) })
}

// weightOf picks the failure that speaks for all addresses of a name. A host without
// IPv6 has no address to reach ::1 from, which must not hide a refusal at 127.0.0.1.
func weightOf(err error) int {
	switch shortage.Behind(err) {
	case shortage.Ports:
		return 0
	case "":
		return 1
	}
	return 2
}
