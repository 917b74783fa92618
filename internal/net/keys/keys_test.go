package keys

import (
	"crypto/tls"
	"io"
	"io/fs"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"coppice/apptree"
)

type hosts = []apptree.HostName

var (
	decider1 = Identity{Role: Decider, Host: "h1"}
	monitor1 = Identity{Role: Monitor, Host: "h1"}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func cluster(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "keys")
	_, err := Ensure(dir, "shop", hosts{"h1", "h2"}, hosts{"h1", "H1"})
	must(t, err)
	return dir
}

func load(t *testing.T, dir string, id Identity) *Credentials {
	t.Helper()
	creds, err := Load(dir, id)
	must(t, err)
	return creds
}

// files returns the contents below dir, and fails if any are not private.
func files(t *testing.T, dir string) map[string]string {
	found := map[string]string{}
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		must(t, err)
		if info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		if !info.IsDir() {
			data, err := os.ReadFile(path)
			must(t, err)
			found[strings.TrimPrefix(path, dir+"/")] = string(data)
		}
		return nil
	}))
	return found
}

func TestEnsureAddsOnlyWhatIsMissing(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "keys")
	created, err := Ensure(dir, "shop", hosts{"h1"}, hosts{"h1"})
	must(t, err)
	before := files(t, dir)
	want := strings.Fields(`ca.key ca.pem h1/ca.pem h1/decider.key h1/decider.pem h1/monitor.key h1/monitor.pem
		operator/ca.pem operator/operator.key operator/operator.pem viewer/ca.pem viewer/viewer.key viewer/viewer.pem`)
	if got := slices.Sorted(maps.Keys(before)); !slices.Equal(got, want) || len(created) != len(want) {
		t.Fatalf("made %v and reported %v", got, created)
	}

	// A run that was interrupted leaves a key without its certificate.
	must(t, os.Remove(filepath.Join(dir, "h1/monitor.pem")))
	delete(before, "h1/monitor.pem")
	created, err = Ensure(dir, "shop", hosts{"h1", "h2"}, hosts{"h1"})
	must(t, err)
	after := files(t, dir)
	for name, text := range before {
		if after[name] != text {
			t.Errorf("%s was changed", name)
		}
	}
	if len(created) != 4 {
		t.Errorf("created %v", created)
	}

	must(t, os.Remove(filepath.Join(dir, caKey)))
	if created, err = Ensure(dir, "shop", hosts{"h1", "h2"}, hosts{"h1"}); err != nil || created != nil {
		t.Errorf("with nothing to do and no ca.key: %v, %v", created, err)
	}
}

func TestEnsureRefusesWithoutChangingAnything(t *testing.T) {
	for _, c := range []struct {
		remove string
		host   apptree.HostName
		want   string
	}{
		{"ca.key", "h3", "ca.key is missing"},
		{"ca.key ca.pem", "h3", "a new authority would not match"},
		{"h1/monitor.key", "h1", "lost its key"},
		{"", "operator", "rename the host"},
		{"", "../out", "rename the host"},
		{"", "a/b", "rename the host"},
		{"", "", "rename the host"},
	} {
		dir := cluster(t)
		for _, name := range strings.Fields(c.remove) {
			must(t, os.Remove(filepath.Join(dir, name)))
		}
		before := files(t, dir)
		_, err := Ensure(dir, "shop", hosts{c.host}, nil)
		wantError(t, err, c.want)
		if !maps.Equal(before, files(t, dir)) {
			t.Errorf("%+v changed the folder", c)
		}
	}
}

func TestConcurrentRunsMakeOneAuthority(t *testing.T) {
	dir := t.TempDir()
	var runs sync.WaitGroup
	for range 4 {
		runs.Go(func() {
			if _, err := Ensure(dir, "shop", hosts{"h1"}, hosts{"h1"}); err != nil {
				t.Error(err)
			}
		})
	}
	runs.Wait()
	_, err := handshake(t, load(t, dir, monitor1).ClientConfig(decider1), load(t, dir, decider1).ServerConfig())
	must(t, err)
}

func TestLoadChecksWhatTheFilesName(t *testing.T) {
	dir := cluster(t)
	own := filepath.Join(dir, "h1")
	if got := load(t, own, decider1).Identity; got != decider1 {
		t.Errorf("got %v", got)
	}
	_, err := Load(filepath.Join(dir, "h2"), monitor1)
	wantError(t, err, "certificate of monitor h2, not of monitor h1")
	_, err = Load(dir, Identity{Role: Decider, Host: "h2"})
	wantError(t, err, "no certificate for decider h2")

	for _, ending := range []string{".pem", ".key"} {
		must(t, os.Rename(filepath.Join(dir, "h2/monitor"+ending), filepath.Join(dir, "h2/operator"+ending)))
	}
	_, err = LoadClient(filepath.Join(dir, "h2"))
	wantError(t, err, "does not change its role")

	must(t, os.Rename(filepath.Join(cluster(t), caCert), filepath.Join(own, caCert)))
	_, err = Load(dir, monitor1)
	wantError(t, err, "is not certified by")
	_, err = Ensure(dir, "shop", hosts{"h1"}, nil)
	wantError(t, err, "another authority")
}

func TestLoadClientTakesTheStrongestRole(t *testing.T) {
	dir := cluster(t)
	for folder, want := range map[string]Role{"": Operator, "operator": Operator, "viewer": Viewer, "h1": Monitor} {
		creds, err := LoadClient(filepath.Join(dir, folder))
		must(t, err)
		if creds.Identity.Role != want {
			t.Errorf("%q gave %v", folder, creds.Identity)
		}
	}
	_, err := LoadClient(t.TempDir())
	wantError(t, err, "coppice keys")
}

// handshake returns the identity that the server saw, if both ends accepted the
// other.
func handshake(t *testing.T, client, server *tls.Config) (Identity, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	go func() {
		if conn, err := tls.Dial("tcp", listener.Addr().String(), client); err == nil {
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	raw, err := listener.Accept()
	must(t, err)
	defer raw.Close()
	conn := tls.Server(raw, server)
	if err := conn.Handshake(); err != nil {
		return Identity{}, err
	}
	return PeerIdentity(conn.ConnectionState())
}

func TestBothEndsAreVerified(t *testing.T) {
	dir := cluster(t)
	monitor, server := load(t, dir, monitor1), load(t, dir, decider1).ServerConfig()
	for _, now := range []time.Time{time.Unix(60, 0), time.Now(), time.Now().AddDate(9, 11, 0)} {
		client, skewed := monitor.ClientConfig(decider1), server.Clone()
		client.Time = func() time.Time { return now }
		skewed.Time = client.Time
		if who, err := handshake(t, client, skewed); err != nil || who != monitor1 {
			t.Errorf("at %v: %v, %v", now, who, err)
		}
	}

	foreign := load(t, cluster(t), monitor1)
	for name, change := range map[string]func(*tls.Config){
		"another host":        func(c *tls.Config) { c.ServerName = Identity{Decider, "H1"}.serverName() },
		"another role":        func(c *tls.Config) { c.ServerName = monitor1.serverName() },
		"no certificate":      func(c *tls.Config) { c.Certificates = nil },
		"foreign certificate": func(c *tls.Config) { c.Certificates = []tls.Certificate{foreign.current.Load().certificate} },
		"foreign server":      func(c *tls.Config) { c.RootCAs = foreign.current.Load().authority },
		"TLS 1.2":             func(c *tls.Config) { c.MinVersion, c.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 },
	} {
		client := monitor.ClientConfig(decider1)
		change(client)
		if who, err := handshake(t, client, server); err == nil {
			t.Errorf("%s: connected as %v", name, who)
		}
	}
}
