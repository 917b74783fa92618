package probe

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"coppice/internal/run/retry"
)

const (
	maxCAFile  = 4 << 20
	caPatience = 5 * time.Second
)

// trust returns which certificates the probe accepts. It reads `ca` each time, so a renewed file
// needs no restart. One read is under way at a time, so a disk that hangs holds only one thread.
func (p *prober) trust(ctx context.Context) (*tls.Config, error) {
	config := &tls.Config{InsecureSkipVerify: p.probe.SkipVerify}
	if p.probe.CA == "" {
		return config, nil
	}
	path := p.shared.environments.DefinitionPath(p.probe.CA)
	hung := fmt.Errorf("its `ca` %s could not be read in time; look for a hung disk", path)
	if !p.readingCA.CompareAndSwap(false, true) {
		return nil, hung
	}
	ctx, cancel := context.WithTimeout(ctx, caPatience)
	defer cancel()
	var err error
	config.RootCAs, err = retry.Interruptible(ctx, func() (*x509.CertPool, error) {
		defer p.readingCA.Store(false)
		return readCA(path)
	}, nil)
	if errors.Is(err, context.DeadlineExceeded) {
		err = hung
	}
	return config, err
}

func readCA(path string) (*x509.CertPool, error) {
	var text []byte
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err == nil {
		defer file.Close()
		text, err = io.ReadAll(io.LimitReader(file, maxCAFile))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read its `ca`: %w; put the file on each host that probes, or correct `ca`", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("its `ca` %s holds no certificate; name a PEM file with a BEGIN CERTIFICATE block", path)
	}
	return pool, nil
}

// adviseOnCertificate names the keys that help, if err is about a certificate.
func adviseOnCertificate(err error) error {
	if refused, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("its certificate is refused (%w); beside `http`, let `ca` name the file of its issuer and use a name that it has, or set `verify = false`", refused.Err)
	}
	return err
}
