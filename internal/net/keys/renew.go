package keys

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"coppice/apptree"
)

const (
	// dueBefore is how long before its end a certificate is renewed. That is well
	// ahead of the 30 days at which `coppice status` warns.
	dueBefore = 90 * 24 * time.Hour
	dueCheck  = time.Hour
)

// sameAuthority compares the key and the name, which a renewal keeps. A certificate
// that verifies against one of the two then verifies against the other.
func sameAuthority(a, b *x509.Certificate) bool {
	return bytes.Equal(a.RawSubjectPublicKeyInfo, b.RawSubjectPublicKeyInfo) && bytes.Equal(a.RawSubject, b.RawSubject)
}

// renew reissues those of the certificates that exist. No key changes, so any
// mix of old and new files works, and a run that is cut short does no harm.
func (is *issuer) renew(ids []Identity) error {
	if is.until.IsZero() {
		is.until = time.Now().AddDate(validYears, 0, 0)
	}
	signer, err := readKey(filepath.Join(is.dir, caKey))
	if err != nil {
		return err
	}
	if public, err := x509.MarshalPKIXPublicKey(signer.Public()); err != nil || !bytes.Equal(public, is.ca.RawSubjectPublicKeyInfo) {
		return fmt.Errorf("%s is not the key of %s: restore both from the same copy", filepath.Join(is.dir, caKey), caCert)
	}
	if is.ca.NotAfter.Before(is.until) {
		if err := is.renewAuthority(signer); err != nil {
			return err
		}
	}
	for _, id := range ids {
		if err := is.renewIdentity(id, signer); err != nil {
			return err
		}
	}
	return nil
}

func (is *issuer) renewAuthority(signer crypto.Signer) error {
	path := filepath.Join(is.dir, caCert)
	der, err := is.signAuthority(&x509.Certificate{RawSubject: is.ca.RawSubject, SubjectKeyId: is.ca.SubjectKeyId}, signer)
	if err != nil {
		return fmt.Errorf("cannot renew %s: %w", path, err)
	}
	if is.ca, err = x509.ParseCertificate(der); err != nil {
		return err
	}
	return is.replace(path, der)
}

func (is *issuer) renewIdentity(id Identity, signer crypto.Signer) error {
	folder := filepath.Join(is.dir, id.folder())
	certPath, keyPath, caPath := filepath.Join(folder, id.certFile()), filepath.Join(folder, id.keyFile()), filepath.Join(folder, caCert)
	if err := is.ensureFolder(folder); err != nil {
		return err
	}
	ca, err := readCertificate(caPath)
	if err == nil && !ca.Equal(is.ca) {
		err = is.replace(caPath, is.ca.Raw)
	}
	if err != nil || missing(certPath) || missing(keyPath) {
		return err // ensureIdentity makes or reports what is missing
	}
	key, err := readKey(keyPath)
	if err != nil {
		return err
	}
	der, err := is.certify(id, key, signer)
	if err != nil {
		return err
	}
	return is.replace(certPath, der)
}

func (is *issuer) replace(path string, der []byte) error {
	if err := replaceCertificate(path, der); err != nil {
		return err
	}
	is.Renewed = append(is.Renewed, path)
	return nil
}

// RenewDue renews all certificates in a top folder if one of them ends within
// 90 days, or has ended. A folder without an authority is left alone.
func RenewDue(dir string) error {
	if missing(filepath.Join(dir, caCert)) {
		return nil
	}
	folder, err := lock(dir)
	if err != nil {
		return err
	}
	defer folder.Close()
	ids, due, err := listCertified(dir)
	if err != nil || !due {
		return err
	}
	is := &issuer{dir: dir}
	if err := is.ensureAuthority(); err != nil {
		return err
	}
	return is.renew(ids)
}

// listCertified lists the identities that have a certificate below dir, and reports
// whether any of their certificates is due for renewal.
func listCertified(dir string) (ids []Identity, due bool, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		host := apptree.HostName(entry.Name())
		for _, id := range []Identity{{Monitor, host}, {Decider, host}, {Role: Operator}, {Role: Viewer}} {
			if id.folder() != entry.Name() || id.check() != nil || missing(filepath.Join(dir, id.folder(), id.certFile())) {
				continue
			}
			ids = append(ids, id)
			for _, file := range []string{id.certFile(), caCert} {
				cert, err := readCertificate(filepath.Join(dir, id.folder(), file))
				due = due || err == nil && time.Until(cert.NotAfter) < dueBefore
			}
		}
	}
	return ids, due, err
}

// KeepRenewed calls RenewDue every hour until ctx ends.
func KeepRenewed(ctx context.Context, dir string, failed func(error)) {
	ticker := time.NewTicker(dueCheck)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			if err := RenewDue(dir); err != nil {
				failed(err)
			}
		}
	}
}
