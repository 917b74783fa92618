package keys

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/internal/sys/atomicfile"
)

const validYears = 10

// validFrom is the start of every certificate. It is early enough for a host that
// boots without knowing the date.
var validFrom = time.Unix(0, 0)

// Ensure fills dir with the cluster's authority, a folder for each host, and the
// folders operator and viewer. It adds what is missing, checks the rest, and
// overwrites nothing. It returns the paths of the files it made, also on error.
func Ensure(dir, cluster string, monitors, deciders []apptree.HostName) (created []string, err error) {
	changes, err := Make(Request{Dir: dir, Cluster: cluster, Monitors: monitors, Deciders: deciders})
	return changes.Created, err
}

// Request says which keys a folder must hold.
type Request struct {
	Dir, Cluster       string
	Monitors, Deciders []apptree.HostName
	// Renew reissues the certificates that exist, each on its old key.
	Renew bool
	// ValidFor is the life of the certificates that are issued. Zero is ten
	// years for a renewal, and else as long as the authority lasts.
	ValidFor time.Duration
}

// Changes holds the paths of the files that were written.
type Changes struct {
	Created, Renewed []string
	// Expires is the end of the certificates that were issued.
	Expires time.Time
}

// Make is Ensure with a choice of validity and renewal. It returns its changes also on error.
func Make(r Request) (Changes, error) {
	ids, err := r.identities()
	if err != nil {
		return Changes{}, err
	}
	if path := filepath.Join(r.Dir, caCert); r.Renew && (missing(path) || missing(filepath.Join(r.Dir, caKey))) {
		return Changes{}, fmt.Errorf("cannot renew, because %s lacks %s or %s: name the folder in which the keys were first made", r.Dir, caCert, caKey)
	}
	if err := os.MkdirAll(r.Dir, 0o700); err != nil {
		return Changes{}, fmt.Errorf("cannot make the folder for the keys: %w", err)
	}
	folder, err := lock(r.Dir)
	if err != nil {
		return Changes{}, err
	}
	defer folder.Close()
	is := &issuer{dir: r.Dir, cluster: r.Cluster}
	if r.ValidFor > 0 {
		is.until = time.Now().Add(r.ValidFor)
	}
	if err = is.fill(ids, r.Renew); err == nil && len(is.Created) > 0 {
		// Each write has synced its own folder, but that folder may itself be new.
		err = atomicfile.SyncFolder(r.Dir)
	}
	return is.Changes, err
}

func (r Request) identities() (ids []Identity, err error) {
	for _, host := range r.Monitors {
		ids = append(ids, Identity{Role: Monitor, Host: host})
	}
	for _, host := range r.Deciders {
		ids = append(ids, Identity{Role: Decider, Host: host})
	}
	ids = append(ids, Identity{Role: Operator}, Identity{Role: Viewer})
	for _, id := range ids {
		if err := id.check(); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

// lock takes the folder's lock until the file is closed. Without it, two concurrent
// runs could each make an authority.
func lock(dir string) (*os.File, error) {
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX); err != nil {
		folder.Close()
		return nil, fmt.Errorf("cannot lock %s: %w", dir, err)
	}
	return folder, nil
}

// issuer writes the files for one call of Make or RenewDue, and lists them in
// Changes.
type issuer struct {
	dir, cluster string
	ca           *x509.Certificate
	// until is the end of new certificates, or zero for that of the authority.
	until time.Time
	Changes
}

func (is *issuer) fill(ids []Identity, renew bool) error {
	if err := is.ensureAuthority(); err != nil {
		return err
	}
	if renew {
		if err := is.renew(ids); err != nil {
			return err
		}
	}
	for _, id := range ids {
		if err := is.ensureIdentity(id); err != nil {
			return err
		}
	}
	return nil
}

func (is *issuer) write(path, kind string, der []byte) error {
	if err := writeBlock(path, kind, der); err != nil {
		return err
	}
	is.Created = append(is.Created, path)
	return nil
}

func (is *issuer) ensureAuthority() (err error) {
	path := filepath.Join(is.dir, caCert)
	if missing(path) {
		if err := is.makeAuthority(path); err != nil {
			return err
		}
	}
	is.ca, err = readCertificate(path)
	return err
}

func (is *issuer) makeAuthority(path string) error {
	entries, err := os.ReadDir(is.dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if other := filepath.Join(is.dir, entry.Name(), caCert); entry.IsDir() && !missing(other) {
			return fmt.Errorf("%s is missing, and a new authority would not match %s: restore %s and %s, or use an empty folder",
				path, other, caCert, caKey)
		}
	}
	key, err := is.ensureKey(filepath.Join(is.dir, caKey))
	if err != nil {
		return err
	}
	der, err := is.signAuthority(&x509.Certificate{
		Subject: pkix.Name{Organization: []string{"Coppice"}, CommonName: "cluster " + is.cluster},
	}, key)
	if err != nil {
		return fmt.Errorf("cannot make %s: %w", path, err)
	}
	return is.write(path, certBlock, der)
}

// signAuthority completes a template that has the authority's name.
func (is *issuer) signAuthority(template *x509.Certificate, key crypto.Signer) ([]byte, error) {
	template.NotBefore, template.NotAfter = validFrom, time.Now().AddDate(validYears, 0, 0)
	if is.until.After(template.NotAfter) {
		template.NotAfter = is.until
	}
	template.KeyUsage = x509.KeyUsageCertSign
	template.BasicConstraintsValid, template.IsCA, template.MaxPathLenZero = true, true, true
	return x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
}

// ensureKey makes a key, unless an interrupted run has left one without its
// certificate.
func (is *issuer) ensureKey(path string) (crypto.Signer, error) {
	if !missing(path) {
		return readKey(path)
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return key, is.write(path, keyBlock, der)
}

func (is *issuer) ensureIdentity(id Identity) error {
	folder := filepath.Join(is.dir, id.folder())
	certPath, keyPath := filepath.Join(folder, id.certFile()), filepath.Join(folder, id.keyFile())
	var err error
	switch {
	case missing(certPath):
		err = is.issue(id, folder)
	case missing(keyPath):
		err = fmt.Errorf("%s has lost its key %s: restore the key, or remove the certificate to get a new pair", certPath, keyPath)
	default:
		err = is.ensureFolder(folder)
	}
	if err != nil {
		return err
	}
	_, err = Load(folder, id)
	return err
}

// ensureFolder makes a folder that holds a copy of the authority's certificate.
func (is *issuer) ensureFolder(folder string) error {
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	path := filepath.Join(folder, caCert)
	if missing(path) {
		return is.write(path, certBlock, is.ca.Raw)
	}
	ca, err := readCertificate(path)
	if err == nil && !sameAuthority(ca, is.ca) {
		return fmt.Errorf("%s belongs to another authority than %s: move that folder away to get new keys",
			folder, filepath.Join(is.dir, caCert))
	}
	return err
}

func (is *issuer) issue(id Identity, folder string) error {
	signerPath := filepath.Join(is.dir, caKey)
	if missing(signerPath) {
		return fmt.Errorf("cannot certify %s, because %s is missing: put it back, or run this where the keys were first made", id, signerPath)
	}
	if time.Now().After(is.ca.NotAfter) {
		return fmt.Errorf("cannot certify %s, because %s has expired: run this again with --renew", id, filepath.Join(is.dir, caCert))
	}
	signer, err := readKey(signerPath)
	if err != nil {
		return err
	}
	if err := is.ensureFolder(folder); err != nil {
		return err
	}
	key, err := is.ensureKey(filepath.Join(folder, id.keyFile()))
	if err != nil {
		return err
	}
	der, err := is.certify(id, key, signer)
	if err != nil {
		return err
	}
	return is.write(filepath.Join(folder, id.certFile()), certBlock, der)
}

func (is *issuer) certify(id Identity, key, signer crypto.Signer) ([]byte, error) {
	is.Expires = is.ca.NotAfter
	if !is.until.IsZero() {
		is.Expires = earlier(is.until, is.ca.NotAfter).UTC().Truncate(time.Second)
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{Organization: []string{"Coppice"}, CommonName: id.String()},
		URIs:        []*url.URL{id.uri()},
		NotBefore:   validFrom,
		NotAfter:    is.Expires,
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if id.Role.IsDaemon() {
		template.DNSNames = []string{id.serverName()}
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	der, err := x509.CreateCertificate(rand.Reader, template, is.ca, key.Public(), signer)
	if err != nil {
		return nil, fmt.Errorf("cannot certify %s with %s: %w", id, filepath.Join(is.dir, caKey), err)
	}
	return der, nil
}
