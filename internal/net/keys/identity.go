// Package keys makes, renews and loads a cluster's certificates. Each names a role
// and, for a daemon, a host, and all are signed by the cluster's own authority.
//
// No private key is ever overwritten. A renewal signs the old keys again, so any mix
// of old and new files works together, and an interrupted run can be repeated.
//
// `coppice keys` and `coppice up` make the files. The daemons and commands load them
// as Credentials, from which package transport takes its TLS settings.
package keys

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"coppice/apptree"
)

// Role is what the holder of a certificate may do.
type Role string

// The roles. Each is also the base name of its certificate and key files.
const (
	Monitor  Role = "monitor"
	Decider  Role = "decider"
	Operator Role = "operator"
	Viewer   Role = "viewer"
)

// IsDaemon reports whether the role belongs to a host, and not to a person.
func (r Role) IsDaemon() bool { return r == Monitor || r == Decider }

// Identity is what a certificate names. Host is empty for operators and viewers.
type Identity struct {
	Role Role
	Host apptree.HostName
}

// String gives "decider h1" or "operator".
func (id Identity) String() string {
	if id.Host == "" {
		return string(id.Role)
	}
	return string(id.Role) + " " + string(id.Host)
}

const (
	uriScheme = "coppice"
	caCert    = "ca.pem"
	caKey     = "ca.key"
)

// check refuses an identity that cannot have a folder of its own.
func (id Identity) check() error {
	host := string(id.Host)
	switch {
	case id.Role == Operator || id.Role == Viewer:
		if host != "" {
			return fmt.Errorf("the role %s belongs to no host, but %q was given", id.Role, host)
		}
	case !id.Role.IsDaemon():
		return fmt.Errorf("unknown role %q", id.Role)
	case host == "" || host[0] == '.' || strings.ContainsFunc(host, func(r rune) bool { return r == '/' || r <= ' ' }):
		return fmt.Errorf("the host name %q cannot name a folder of keys: rename the host", host)
	case host == string(Operator) || host == string(Viewer) || host == caCert || host == caKey:
		return fmt.Errorf("the host name %q is taken by another entry in the folder of keys: rename the host", host)
	}
	return nil
}

// folder is where the identity's files lie below the top folder.
func (id Identity) folder() string {
	if id.Role.IsDaemon() {
		return string(id.Host)
	}
	return string(id.Role)
}

func (id Identity) certFile() string { return string(id.Role) + ".pem" }
func (id Identity) keyFile() string  { return string(id.Role) + ".key" }

func (id Identity) uri() *url.URL {
	return &url.URL{Scheme: uriScheme, Host: string(id.Role), Path: "/" + string(id.Host)}
}

// serverName is the DNS name in a daemon's certificate. It lets crypto/tls check the
// daemon's identity as it would check a host name. The host is hashed because DNS
// names ignore case, and allow fewer characters than Coppice's host names.
func (id Identity) serverName() string {
	sum := sha256.Sum256([]byte(id.Host))
	return fmt.Sprintf("%x.%s.coppice.invalid", sum[:24], id.Role)
}

// Named returns the identity that a certificate claims, without verifying it.
func Named(cert *x509.Certificate) (Identity, error) {
	if len(cert.URIs) != 1 || cert.URIs[0].Scheme != uriScheme {
		return Identity{}, errors.New("the certificate names no Coppice role")
	}
	uri := cert.URIs[0]
	id := Identity{Role: Role(uri.Host), Host: apptree.HostName(strings.TrimPrefix(uri.Path, "/"))}
	if err := id.check(); err != nil {
		return Identity{}, fmt.Errorf("the certificate names no valid identity: %w", err)
	}
	return id, nil
}

// PeerIdentity returns who is at the other end of a verified connection.
func PeerIdentity(state tls.ConnectionState) (Identity, error) {
	if len(state.VerifiedChains) == 0 || len(state.VerifiedChains[0]) == 0 {
		return Identity{}, errors.New("the peer showed no verified certificate")
	}
	return Named(state.VerifiedChains[0][0])
}
