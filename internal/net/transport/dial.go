package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"math/rand/v2"
	"time"

	"go.uber.org/zap"

	"coppice/internal/net/keys"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/poll"
)

const (
	firstPause = 10 * time.Millisecond
	// longestPause is also how long an attempt may go unanswered before another
	// starts beside it: TCP itself would not try again for a second or more.
	longestPause = 200 * time.Millisecond
	// shortAttempt is the timeout of those further attempts. One attempt at a time is
	// long: it gets the full handshake time, so that a slow link can still connect.
	shortAttempt = 2 * time.Second
	maxAttempts  = 16
	// headStart is how long the following decider of a pair waits for the leading one
	// to dial. If both dialled at once, one connection would only be replaced.
	headStart = 50 * time.Millisecond
	// steadyAfter is how long a connection must last to reset the pause.
	steadyAfter = 2 * longestPause
)

var (
	errNoProtocol = errors.New("the peer named no application protocol")
	errNoKeys     = errors.New(causeNoKeys)
)

// dialConfig is what all the dialers of a mesh share.
type dialConfig struct {
	creds         *keys.Credentials
	names         *addressBook
	peers         *peerTable
	links         *links
	log           *zap.Logger
	handshakeTime time.Duration
	// listens says that deciders can dial this daemon too.
	listens bool
}

// dialer keeps the mesh connected to one decider.
type dialer struct {
	dialConfig
	decider  keys.Identity
	endpoint string
	// fallback returns the decider's second endpoint, or "".
	fallback func() string
	stop     context.CancelFunc
	// installed is nudged when a connection comes up, which the decider may have
	// dialled.
	installed <-chan struct{}

	pause time.Duration
	// attempts counts the attempts since the last connection.
	attempts int
	// lastFailure holds the failureKind last logged for each endpoint.
	lastFailure map[string]string
}

func (d *dialer) run(ctx context.Context) {
	for ctx.Err() == nil {
		if c := d.peers.connectionTo(d.decider); c != nil {
			began := time.Now()
			select {
			case <-c.ctx.Done():
			case <-ctx.Done():
			}
			d.ended(began)
			continue
		}
		conn, endpoint := d.connect(ctx)
		if conn == nil {
			continue
		}
		theirs, err := d.links.greet(ctx, conn, d.decider)
		if err != nil {
			conn.NetConn().Close()
			d.failed(ctx, endpoint, err)
			continue
		}
		began := time.Now()
		d.links.run(ctx, conn, d.decider, theirs)
		d.ended(began)
	}
}

// ended notes the end of a connection. Only one that has lasted resets the back-off,
// so a peer that drops every connection is not dialled in a tight loop.
func (d *dialer) ended(began time.Time) {
	d.attempts = 0
	clear(d.lastFailure)
	if time.Since(began) >= steadyAfter {
		d.pause = 0
	}
}

// nextPause is zero after a connection that lasted. Jitter keeps the daemons from
// dialling a restarted decider all at once.
func (d *dialer) nextPause() time.Duration {
	pause := d.pause
	d.pause = backoff.Doubling{First: firstPause, Max: longestPause}.Next(pause)
	return pause - rand.N(pause/4+1)
}

// nextEndpoint alternates between the endpoint in force and the fallback, beginning
// with the former.
func (d *dialer) nextEndpoint() string {
	d.attempts++
	if fallback := d.fallback(); fallback != "" && d.attempts%2 == 0 {
		return fallback
	}
	return d.endpoint
}

type attempt struct {
	endpoint string
	conn     *tls.Conn
	err      error
	long     bool
}

// connect returns the first of its overlapping attempts to finish the TLS
// handshake, or nil if ctx ends or the decider has connected to us.
func (d *dialer) connect(ctx context.Context) (conn *tls.Conn, endpoint string) {
	ctx, cancel := context.WithCancel(ctx)
	results := make(chan attempt)
	pending, haveLong := 0, false
	defer func() {
		cancel()
		for range pending {
			if spare := <-results; spare.err == nil {
				spare.conn.NetConn().Close()
			}
		}
	}()

	pause := d.nextPause()
	if d.listens && !d.peers.leads(d.decider) {
		pause = max(pause, headStart)
	}
	due := time.Now().Add(pause)
	for d.peers.connectionTo(d.decider) == nil {
		select {
		case <-ctx.Done():
			return nil, ""
		case <-d.installed:
		case <-time.After(time.Until(due)):
			due = time.Now().Add(longestPause)
			if pending < maxAttempts {
				endpoint, long := d.nextEndpoint(), !haveLong
				go func() { results <- d.try(ctx, endpoint, long) }()
				pending, haveLong = pending+1, true
			}
		case result := <-results:
			pending--
			if result.err == nil {
				return result.conn, result.endpoint
			}
			haveLong = haveLong && !result.long
			d.failed(ctx, result.endpoint, result.err)
			if sooner := time.Now().Add(d.nextPause()); sooner.Before(due) {
				due = sooner
			}
		}
	}
	return nil, ""
}

func (d *dialer) try(ctx context.Context, endpoint string, long bool) attempt {
	limit := shortAttempt
	if long {
		limit = d.handshakeTime
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	conn, err := dialTLS(ctx, d.names, d.creds, d.decider, endpoint, linkProtocol)
	return attempt{endpoint: endpoint, conn: conn, err: err, long: long}
}

// failed logs a failure unless it is like the one before.
func (d *dialer) failed(ctx context.Context, endpoint string, err error) {
	kind := failureKind(err)
	if ctx.Err() != nil || kind == d.lastFailure[endpoint] {
		return
	}
	d.lastFailure[endpoint] = kind
	d.log.Warn("cannot connect; will keep trying",
		zap.Stringer("peer", d.decider), zap.String("endpoint", endpoint), zap.Error(explain(err)))
}

func dialTLS(ctx context.Context, names *addressBook, creds *keys.Credentials, who keys.Identity, endpoint, protocol string) (*tls.Conn, error) {
	if !creds.Usable() {
		return nil, errNoKeys
	}
	raw, err := names.dial(ctx, endpoint)
	if err != nil {
		return nil, err
	}
	config := creds.ClientConfig(who)
	config.NextProtos = []string{protocol}
	conn := tls.Client(poll.Quiet(raw), config)
	err = conn.HandshakeContext(ctx)
	if err == nil && conn.ConnectionState().NegotiatedProtocol != protocol {
		err = errNoProtocol
	}
	if err != nil {
		raw.Close()
		return nil, err
	}
	return conn, nil
}
