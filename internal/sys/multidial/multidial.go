// Package multidial connects by TCP to a host that has several addresses, of
// which some may be dead.
//
// It returns at most one connection, and leaves no other connection or goroutine
// behind. It is for callers that resolve a DNS name themselves, such as package
// transport, and so cannot leave the choice of address to net.Dialer.
package multidial

import (
	"context"
	"net"
	"net/netip"
	"time"
)

// First tries the addresses in order, and returns the first connection that comes
// up. It starts the next attempt when one fails, or after stagger without a result,
// and lets the earlier attempts go on. If none succeeds, it returns nil and the
// error of each attempt, in the order in which they failed.
func First(ctx context.Context, addresses []netip.Addr, port string, stagger time.Duration) (net.Conn, []error) {
	type result struct {
		conn net.Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	results, pending := make(chan result), 0
	defer func() {
		cancel()
		for range pending {
			if late := <-results; late.err == nil {
				late.conn.Close()
			}
		}
	}()
	var failures []error
	for len(addresses) > 0 || pending > 0 {
		var next <-chan time.Time
		if len(addresses) > 0 {
			endpoint := net.JoinHostPort(addresses[0].Unmap().String(), port)
			addresses, pending, next = addresses[1:], pending+1, time.After(stagger)
			go func() {
				var tcp net.Dialer
				conn, err := tcp.DialContext(ctx, "tcp", endpoint)
				results <- result{conn, err}
			}()
		}
		select {
		case <-next:
		case r := <-results:
			if pending--; r.err == nil {
				return r.conn, nil
			}
			failures = append(failures, r.err)
		}
	}
	return nil, failures
}
