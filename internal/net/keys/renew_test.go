package keys

import (
	"crypto/rand"
	"crypto/x509"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
)

func renewal(dir string, life time.Duration) Request {
	hosts := []apptree.HostName{"h1"}
	return Request{Dir: dir, Cluster: "renamed", Monitors: hosts, Deciders: hosts, Renew: true, ValidFor: life}
}

// expireAt reissues every certificate with that file name so that it expires at end.
func expireAt(t *testing.T, dir, name string, end time.Time) {
	signer, err := readKey(filepath.Join(dir, caKey))
	must(t, err)
	ca, err := readCertificate(filepath.Join(dir, caCert))
	must(t, err)
	below, err := filepath.Glob(filepath.Join(dir, "*", name))
	must(t, err)
	if name == caCert {
		below = append(below, filepath.Join(dir, name))
	}
	for _, path := range below {
		cert, err := readCertificate(path)
		must(t, err)
		cert.NotAfter = end
		der, err := x509.CreateCertificate(rand.Reader, cert, ca, cert.PublicKey, signer)
		must(t, err)
		must(t, replaceCertificate(path, der))
	}
}

func TestOldAndRenewedWorkTogether(t *testing.T) {
	dir, soon := cluster(t), time.Now().Add(time.Hour).Truncate(time.Second)
	expireAt(t, dir, caCert, soon)
	oldMonitor, oldDecider := load(t, dir, monitor1), load(t, dir, decider1)
	if !oldMonitor.Expires().Equal(soon) {
		t.Errorf("expires %v, want the authority's %v", oldMonitor.Expires(), soon)
	}
	before := files(t, dir)
	must(t, os.Chmod(filepath.Join(dir, "h1", "monitor.pem"), 0o640))
	changes, err := Make(renewal(dir, 48*time.Hour))
	must(t, err)
	if info, err := os.Stat(filepath.Join(dir, "h1", "monitor.pem")); err != nil || info.Mode().Perm() != 0o640 {
		t.Errorf("the mode was lost: %v", err)
	}
	must(t, os.Chmod(filepath.Join(dir, "h1", "monitor.pem"), 0o600))
	after := files(t, dir)
	for path, content := range before {
		if want := strings.HasSuffix(path, ".pem") && !strings.Contains(path, "h2") && !strings.Contains(path, "H1"); (after[path] != content) != want {
			t.Errorf("%s: changed should be %v", path, want)
		}
	}
	newMonitor, newDecider := load(t, dir, monitor1), load(t, dir, decider1)
	if got := newMonitor.Expires(); !got.Equal(changes.Expires) || time.Until(got).Round(time.Hour) != 48*time.Hour {
		t.Errorf("expires %v, reported %v", got, changes.Expires)
	}
	for _, pair := range [][2]*Credentials{{oldMonitor, newDecider}, {newMonitor, oldDecider}} {
		_, err := handshake(t, pair[0].ClientConfig(decider1), pair[1].ServerConfig())
		must(t, err)
	}
}

func TestReloadKeepsWhatWorks(t *testing.T) {
	dir := cluster(t)
	creds := load(t, dir, monitor1)
	was, path := creds.Expires(), filepath.Join(dir, "h1", "monitor.pem")
	refused := func(text string) {
		t.Helper()
		changed, err := creds.Reload()
		wantError(t, err, text)
		if changed || !creds.Expires().Equal(was) {
			t.Error("the credentials changed")
		}
	}
	expireAt(t, dir, "monitor.pem", time.Now().Add(-time.Hour))
	refused("--renew")
	must(t, os.Truncate(path, 200))
	refused("cannot load")
	must(t, os.Rename(dir, dir+"-own"))
	must(t, os.Rename(cluster(t), dir))
	refused("another authority")
	must(t, os.RemoveAll(dir))
	refused("no certificate")
	must(t, os.Rename(dir+"-own", dir))

	changes, err := Make(renewal(dir, time.Hour))
	must(t, err)
	for _, want := range []bool{true, false} {
		if changed, err := creds.Reload(); err != nil || changed != want || !creds.Expires().Equal(changes.Expires) {
			t.Errorf("changed %v, want %v; expires %v; %v", changed, want, creds.Expires(), err)
		}
	}
}

func TestRenewalNeedsTheAuthoritysKey(t *testing.T) {
	_, err := Make(renewal(filepath.Join(t.TempDir(), "typo"), 0))
	wantError(t, err, "first made")
	dir := cluster(t)
	must(t, os.Rename(filepath.Join(cluster(t), caKey), filepath.Join(dir, caKey)))
	before := files(t, dir)
	_, err = Make(renewal(dir, 0))
	wantError(t, err, "is not the key of")
	if !maps.Equal(before, files(t, dir)) {
		t.Error("files changed")
	}
}

func TestRenewDue(t *testing.T) {
	dir := cluster(t)
	before := files(t, dir)
	if must(t, RenewDue(dir)); !maps.Equal(before, files(t, dir)) {
		t.Error("fresh certificates were renewed")
	}
	for name, left := range map[string]time.Duration{caCert: -time.Hour, "monitor.pem": dueBefore - time.Hour} {
		expireAt(t, dir, name, time.Now().Add(left))
		must(t, RenewDue(dir))
		if got := load(t, dir, monitor1).Expires(); time.Until(got) < 10*dueBefore {
			t.Errorf("after an old %s, it expires %v", name, got)
		}
	}
}
