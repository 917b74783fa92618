package detector

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
)

const (
	maxProbeHeaders = 64 << 10
	maxProbeBody    = 64 << 10
	quotedBody      = 200
)

// Dialer opens the connection of a probe, in place of the system's way to reach host:port.
type Dialer func(ctx context.Context, network, address string) (net.Conn, error)

// ProbeTCP returns nil if host:port accepts a connection before ctx ends.
func ProbeTCP(ctx context.Context, address string) error {
	return Dialer(new(net.Dialer).DialContext).ProbeTCP(ctx, address)
}

// ProbeHTTP returns nil if a GET is answered with a 2xx or 3xx status before
// ctx ends. The error may quote the server, and leaves out the URL, which may
// hold a secret.
func ProbeHTTP(ctx context.Context, target string) error {
	return Dialer(new(net.Dialer).DialContext).ProbeHTTP(ctx, target)
}

// ProbeTCP is the function of that name, on a connection from dial.
func (dial Dialer) ProbeTCP(ctx context.Context, address string) error {
	conn, err := dial(ctx, "tcp", address)
	if err != nil {
		return err
	}
	return conn.Close()
}

// client asks the target itself, on a fresh connection: a proxy, a redirect or an
// old connection would answer for something else.
func (dial Dialer) client(ctx context.Context, config *tls.Config) *http.Client {
	return &http.Client{
		Transport: &http.Transport{
			// The transport's own context would let a dial outlive the probe, and hold its descriptor.
			DialContext:       func(_ context.Context, network, address string) (net.Conn, error) { return dial(ctx, network, address) },
			TLSClientConfig:   config.Clone(),
			DisableKeepAlives: true, DisableCompression: true, ForceAttemptHTTP2: true, MaxResponseHeaderBytes: maxProbeHeaders,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// ProbeHTTP is the function of that name, on a connection from dial.
func (dial Dialer) ProbeHTTP(ctx context.Context, target string) error {
	return dial.ProbeHTTPS(ctx, target, nil)
}

// ProbeHTTPS is ProbeHTTP with a say in which certificates an https URL may show.
// A nil config stands for Go's defaults.
func (dial Dialer) ProbeHTTPS(ctx context.Context, target string, config *tls.Config) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return withoutURL(err)
	}
	request.Header.Set("User-Agent", "coppice-probe")
	response, err := dial.client(ctx, config).Do(request)
	if err != nil {
		return withoutURL(err)
	}
	defer response.Body.Close()
	if response.StatusCode < 200 || response.StatusCode >= 400 {
		body, _ := io.ReadAll(io.LimitReader(response.Body, quotedBody)) // the status decides
		if text := strings.TrimSpace(string(body)); text != "" {
			return fmt.Errorf("answered with status %d: %s", response.StatusCode, text)
		}
		return fmt.Errorf("answered with status %d", response.StatusCode)
	}
	if _, err := io.Copy(io.Discard, io.LimitReader(response.Body, maxProbeBody)); err != nil {
		return fmt.Errorf("the answer broke off: %w", err)
	}
	return nil
}

func withoutURL(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return wrapped.Err
	}
	return err
}
