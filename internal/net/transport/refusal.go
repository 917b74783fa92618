package transport

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"go.uber.org/zap"

	"coppice/internal/net/keys"
)

// The causes of refusals, as the log gives them.
const (
	causeNoCertificate = "no certificate"
	causeForeign       = "foreign certificate: the two ends do not have keys from the same `coppice keys` folder"
	causeExpired       = "expired certificate: check the clocks, or run `coppice keys FILE --out DIR --renew` and copy the renewed files to each host"
	causeWrongHost     = "wrong certificate for this address: check the hosts' addresses and keys"
	causeRejected      = "the peer rejects our certificate: it has another cluster's keys, or expects another host here"
	causeNoIdentity    = "the certificate names no role"
	causeOwnIdentity   = "the peer has this daemon's own certificate"
	causeRole          = "wrong role: only monitors and deciders may connect as daemons"
	causeProtocol      = "no common protocol version: this end speaks " + linkProtocol + " and " + apiProtocol + "; upgrade the end that runs the older release"
	causeNotTLS        = "the peer does not speak TLS 1.3"
	causeStalled       = "stalled handshake"
	causeHandshake     = "failed handshake"
	causeCrowded       = "too many pending handshakes"
	causeOversized     = "oversized frame"
	causeBusy          = "too many commands are connected"
	causeNoCommands    = "this daemon takes no commands"
	causeNoKeys        = "this daemon cannot use its key files"
	causeAccept        = "cannot accept connections"
)

// causeOf sorts the error of a handshake into one of a few causes.
func causeOf(err error) string {
	var (
		invalid  x509.CertificateInvalidError
		misnamed x509.HostnameError
		unproven *tls.CertificateVerificationError
		record   tls.RecordHeaderError
	)
	// crypto/tls has no types for the errors that are told apart by their text.
	says := func(text string) bool { return strings.Contains(err.Error(), text) }
	switch {
	case timedOut(err):
		return causeStalled
	case errors.Is(err, ErrTooLarge):
		return causeOversized
	case errors.As(err, &invalid) && invalid.Reason == x509.Expired, says("tls: expired certificate"):
		return causeExpired
	case errors.As(err, &misnamed):
		return causeWrongHost
	case errors.As(err, &unproven):
		return causeForeign
	case says("didn't provide a certificate"):
		return causeNoCertificate
	case says("remote error") && says("certificate"):
		return causeRejected
	case errors.Is(err, errNoProtocol), says("application protocol"):
		return causeProtocol
	case errors.As(err, &record), says("unsupported versions"), says("protocol version"):
		return causeNotTLS
	}
	return causeHandshake
}

func timedOut(err error) bool {
	var failure net.Error
	return errors.As(err, &failure) && failure.Timeout()
}

func hungUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, net.ErrClosed) ||
		errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

// explain prefixes a dial's error with its cause and remedy, if those are known.
func explain(err error) error {
	var misnamed x509.HostnameError
	if errors.As(err, &misnamed) {
		if who, nameErr := keys.Named(misnamed.Certificate); nameErr == nil {
			return fmt.Errorf("refused: %s (%s answered)", causeWrongHost, who)
		}
	}
	switch cause := causeOf(err); cause {
	case causeHandshake:
		return err
	case causeStalled:
		return fmt.Errorf("no answer: %w", err)
	default:
		return fmt.Errorf("refused: %s (%w)", cause, err)
	}
}

// failureKind classifies a dial's error, so that errors which differ only in ports
// and times count as repeats.
func failureKind(err error) string {
	var (
		errno  syscall.Errno
		lookup *net.DNSError
	)
	switch {
	case errors.As(err, &lookup):
		return "lookup"
	case hungUp(err):
		return "hung up"
	case errors.As(err, &errno):
		return errno.Error()
	}
	return causeOf(err)
}

const (
	refusalInterval = 10 * time.Second
	maxCauses       = 256
)

// refusals logs each cause at most once in a refusalInterval.
type refusals struct {
	log *zap.Logger

	mu     sync.Mutex
	recent map[string]*repeats
}

func newRefusals(log *zap.Logger) *refusals {
	return &refusals{log: log, recent: map[string]*repeats{}}
}

type repeats struct {
	logged  time.Time
	skipped int
}

// note logs a refusal, unless it is a recent repeat. If peer is not empty, repeats
// are counted for that peer alone.
func (r *refusals) note(peer, cause string, details ...zap.Field) {
	skipped, due := r.count(peer+": "+cause, time.Now())
	if !due {
		return
	}
	fields := append([]zap.Field{zap.String("cause", cause)}, details...)
	if skipped > 0 {
		fields = append(fields, zap.Int("repeats_not_logged", skipped))
	}
	r.log.Warn("refused a connection", fields...)
}

func (r *refusals) count(key string, now time.Time) (skipped int, due bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.recent[key] == nil && len(r.recent) >= maxCauses {
		maps.DeleteFunc(r.recent, func(_ string, old *repeats) bool { return now.Sub(old.logged) >= refusalInterval })
		if len(r.recent) >= maxCauses {
			key = "" // all further causes share one allowance
		}
	}
	if last := r.recent[key]; last != nil {
		if now.Sub(last.logged) < refusalInterval {
			last.skipped++
			return 0, false
		}
		skipped = last.skipped
	}
	r.recent[key] = &repeats{logged: now}
	return skipped, true
}
