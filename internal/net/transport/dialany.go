package transport

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"time"
)

const (
	maxAddresses = 8
	// stagger is how long one address of a name may be silent before the next is tried beside it.
	stagger = 100 * time.Millisecond
)

// dialAny returns the first connection that comes up, or else the first error.
func dialAny(ctx context.Context, addresses []netip.Addr, port string) (net.Conn, error) {
	type result struct {
		conn net.Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	results, pending := make(chan result), 0
	defer func() {
		cancel()
		for range pending {
			if spare := <-results; spare.err == nil {
				spare.conn.Close()
			}
		}
	}()
	var firstErr error
	for len(addresses) > 0 || pending > 0 {
		var next <-chan time.Time
		if len(addresses) > 0 {
			endpoint := net.JoinHostPort(addresses[0].String(), port)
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
			firstErr = cmp.Or(firstErr, r.err)
		}
	}
	return nil, firstErr
}
