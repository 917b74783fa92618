package keys

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync/atomic"
	"time"
)

// Credentials prove one identity, and verify the other members of its cluster. They
// are safe for concurrent use.
type Credentials struct {
	Identity Identity

	dir     string
	current atomic.Pointer[keyMaterial]
}

// keyMaterial is the verified content of an identity's files. It is never changed:
// Reload replaces it whole.
type keyMaterial struct {
	certificate tls.Certificate
	ca          *x509.Certificate
	authority   *x509.CertPool
}

// Awaited returns credentials for a daemon whose key files are missing or unusable.
// They prove nothing and trust nobody, until a Reload finds the files of id in dir.
func Awaited(dir string, id Identity) *Credentials {
	creds := &Credentials{Identity: id, dir: dir}
	creds.current.Store(&keyMaterial{authority: x509.NewCertPool()})
	return creds
}

// Usable is false for Awaited credentials whose files have not been read yet.
func (c *Credentials) Usable() bool { return c.current.Load().ca != nil }

// Expires returns the end of the certificate or of the authority's, whichever is
// first. Without a certificate, it is the start of Unix time.
func (c *Credentials) Expires() time.Time {
	p := c.current.Load()
	if p.ca == nil {
		return time.Unix(0, 0)
	}
	return earlier(p.certificate.Leaf.NotAfter, p.ca.NotAfter)
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// Reload reads the files again, for connections that are made from now on. On
// an error the credentials stay as they were.
func (c *Credentials) Reload() (changed bool, err error) {
	fresh, err := Load(c.dir, c.Identity)
	if err != nil {
		return false, err
	}
	was, now := c.current.Load(), fresh.current.Load()
	if was.ca != nil && !sameAuthority(was.ca, now.ca) {
		return false, fmt.Errorf("the keys in %s are from another authority, which the cluster would refuse: "+
			"renew with `coppice keys --renew` in the folder that made the old ones, or restart every daemon to change authority", c.dir)
	}
	if was.ca.Equal(now.ca) && was.certificate.Leaf.Equal(now.certificate.Leaf) {
		return false, nil
	}
	c.current.Store(now)
	return true, nil
}

// Load reads the credentials of id from dir, which is either its own folder or
// the top folder that Ensure filled.
func Load(dir string, id Identity) (*Credentials, error) {
	if err := id.check(); err != nil {
		return nil, err
	}
	for _, folder := range []string{filepath.Join(dir, id.folder()), dir} {
		if missing(filepath.Join(folder, id.certFile())) {
			continue
		}
		creds, err := loadRole(folder, id.Role)
		if err != nil {
			return nil, err
		}
		if creds.Identity != id {
			return nil, fmt.Errorf("%s is the certificate of %s, not of %s: use the folder %q that `coppice keys` made",
				filepath.Join(folder, id.certFile()), creds.Identity, id, id.folder())
		}
		creds.dir = dir
		return creds, nil
	}
	return nil, fmt.Errorf("no certificate for %s in %s (%s: %w): run `coppice keys FILE --out DIR` and copy DIR/%s here",
		id, dir, id.certFile(), fs.ErrNotExist, id.folder())
}

// Holds reports whether dir has a certificate that names id, valid or not.
func Holds(dir string, id Identity) bool {
	for _, folder := range []string{filepath.Join(dir, id.folder()), dir} {
		if cert, err := readCertificate(filepath.Join(folder, id.certFile())); err == nil {
			named, _ := Named(cert) // on an error it is the zero Identity, which is not id
			return named == id
		}
	}
	return false
}

// LoadClient reads the strongest credentials in dir with which a command can
// connect: the operator's, else the viewer's, else a monitor's.
func LoadClient(dir string) (*Credentials, error) {
	for _, role := range []Role{Operator, Viewer, Monitor} {
		id := Identity{Role: role}
		for _, folder := range []string{dir, filepath.Join(dir, id.folder())} {
			if !missing(filepath.Join(folder, id.certFile())) {
				return loadRole(folder, role)
			}
		}
	}
	return nil, fmt.Errorf("no certificate in %s (operator.pem, viewer.pem or monitor.pem: %w): "+
		"run `coppice keys FILE --out DIR` and use DIR/operator", dir, fs.ErrNotExist)
}

func loadRole(folder string, role Role) (*Credentials, error) {
	files := Identity{Role: role}
	certPath, caPath := filepath.Join(folder, files.certFile()), filepath.Join(folder, caCert)
	pair, err := tls.LoadX509KeyPair(certPath, filepath.Join(folder, files.keyFile()))
	if err != nil {
		return nil, fmt.Errorf("cannot load %s with its key: %w", certPath, err)
	}
	ca, err := readCertificate(caPath)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	pool.AddCert(ca)
	_, err = pair.Leaf.Verify(x509.VerifyOptions{Roots: pool, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	var invalid x509.CertificateInvalidError
	if errors.As(err, &invalid) && invalid.Reason == x509.Expired {
		return nil, expired(certPath, pair.Leaf, caPath, ca)
	}
	if err != nil {
		return nil, fmt.Errorf("%s is not certified by %s (%w): take both from the same folder of `coppice keys`", certPath, caPath, err)
	}
	id, err := Named(pair.Leaf)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", certPath, err)
	}
	if id.Role != role {
		return nil, fmt.Errorf("%s is the certificate of %s: renaming a file does not change its role", certPath, id)
	}
	creds := &Credentials{Identity: id, dir: folder}
	creds.current.Store(&keyMaterial{certificate: pair, ca: ca, authority: pool})
	return creds, nil
}

func expired(path string, leaf *x509.Certificate, caPath string, ca *x509.Certificate) error {
	if ca.NotAfter.Before(leaf.NotAfter) {
		path = caPath
	}
	const layout = time.DateTime + " MST"
	return fmt.Errorf("%s expired on %s, and this clock says %s: run `coppice keys FILE --out DIR --renew` and copy the renewed files here",
		path, earlier(leaf.NotAfter, ca.NotAfter).UTC().Format(layout), time.Now().UTC().Format(layout))
}

// ServerConfig accepts TLS 1.3 from any holder of one of the cluster's
// certificates. PeerIdentity tells which.
func (c *Credentials) ServerConfig() *tls.Config {
	p := c.current.Load()
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{p.certificate},
		ClientAuth:             tls.RequireAndVerifyClientCert,
		ClientCAs:              p.authority,
		SessionTicketsDisabled: true,
	}
}

// ClientConfig connects by TLS 1.3 to expect and nobody else, at whatever address.
func (c *Credentials) ClientConfig(expect Identity) *tls.Config {
	p := c.current.Load()
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{p.certificate},
		RootCAs:      p.authority,
		ServerName:   expect.serverName(),
	}
}
