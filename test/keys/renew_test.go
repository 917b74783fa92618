// Package keys tests the renewal of certificates with the real programs.
package keys

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testcluster"
	"coppice/internal/testing/testmachine"
)

func TestMain(m *testing.M) { testbin.Main(m) }

// expiry returns when the certificates end, from what `coppice keys --json` has printed.
func expiry(t testing.TB, printed string) time.Time {
	t.Helper()
	var report struct{ Expires time.Time }
	if err := json.Unmarshal([]byte(printed), &report); err != nil || report.Expires.IsZero() {
		t.Fatalf("coppice keys: %v: %s", err, printed)
	}
	return report.Expires
}

func awaitEnd(end time.Time) { time.Sleep(time.Until(end.Add(time.Second))) }

func warnings(s *api.Status) int {
	return len(slices.DeleteFunc(slices.Clone(s.Warnings), func(w string) bool { return !strings.Contains(w, "--renew") }))
}

var threeHosts = testcluster.Head(3, "h1 h2 h3", testcluster.RoomyLease) + `
[process.movable]
command = [$APP]
hosts = ["h1", "h2"]
`

func TestRenewalRestartsNothing(t *testing.T) {
	t.Parallel()
	c := testcluster.Prepare(t, testcluster.Options{Definition: threeHosts})
	h1, h2, h3 := c.H(1), c.H(2), c.H(3)
	renew := func(validFor string) time.Time {
		t.Helper()
		return expiry(t, c.Run(h1, h1.CoppiceArgv("keys", h1.Config, "--out", c.Keys, "--json", "--renew", "--valid-for", validFor)...))
	}
	// inUse waits until all six daemons say that their certificates end then.
	inUse := func(end time.Time, warned int) *api.Status {
		t.Helper()
		return c.Status.Await("the new certificates are in use", func(s *api.Status) bool {
			return s.AsWanted && warnings(s) == warned &&
				!slices.ContainsFunc(s.Hosts, func(h api.Host) bool { return !h.KeysExpire.Equal(end) }) &&
				!slices.ContainsFunc(s.Deciders, func(d api.Decider) bool { return !d.KeysExpire.Equal(end) })
		})
	}
	hangUp := func(hosts ...*testcluster.Host) {
		for _, h := range hosts {
			for _, daemon := range h.Daemons() {
				c.Daemons.Signal(h, daemon, syscall.SIGHUP)
			}
		}
	}
	remoteStatus := func(keys string) string {
		result, err := h1.Run(await.Limit, filepath.Join(h1.Bin, "coppice"), "status", "--config", h1.Config, "--keys", keys)
		c.Must(err)
		return fmt.Sprintf("%+v", result)
	}

	first := renew("29d")
	c.Launch()
	before := inUse(first, 6)

	// Only SIGHUP makes a daemon say that nothing has changed.
	hangUp(h3)
	c.Daemons.AwaitLog(h3, "the key files hold the certificate in use")

	c.Must(os.Truncate(filepath.Join(h2.Keys, "monitor.pem"), 300))
	hangUp(h2)
	c.Daemons.AwaitLog(h2, "keeping the certificate in use")
	inUse(first, 6)

	// The files are checked on loading, so these are the certificates in use when their time is over.
	short := renew("12s")
	hangUp(h1, h2, h3)
	inUse(short, 6)
	c.Must(os.CopyFS(c.Files.Path("stale"), os.DirFS(filepath.Join(c.Keys, "operator"))))
	awaitEnd(short)
	if got := remoteStatus(c.Files.Path("stale")); !strings.Contains(got, "operator.pem expired on") || !strings.Contains(got, "--renew") {
		t.Errorf("an expired certificate gave %s", got)
	}

	// Without a signal; and twenty years outlast the authority, which is so renewed too.
	long := renew("20y")
	if time.Until(long) < 19*365*24*time.Hour {
		t.Errorf("the certificates end on %v", long)
	}
	inUse(long, 0)
	if got := remoteStatus(c.Keys); !strings.Contains(got, "movable") {
		t.Errorf("a new connection gave %s", got)
	}

	// The others must now dial and accept with their renewed certificates.
	c.Must(h3.EndDaemon(statedir.Decider, syscall.SIGKILL))
	after := c.Status.Await("the next decider of h3 is in touch", func(s *api.Status) bool {
		return s.AsWanted && s.Deciders[2].PID != 0 && s.Deciders[2].PID != before.Deciders[2].PID && len(s.BrokenLinks) == 0
	})
	if was, now := before.Processes[0], after.Processes[0]; was.PID != now.PID || was.Incarnation != now.Incarnation {
		t.Errorf("the process was %+v, and is %+v", was, now)
	}
	for i, was := range before.Hosts {
		if now := after.Hosts[i]; was.Epoch != now.Epoch || was.MonitorPID != now.MonitorPID {
			t.Errorf("the host was %+v, and is %+v", was, now)
		}
	}
}

const oneProcess = "[process.p]\ncommand = [\"sleep\", \"600\"]\n"

func TestDaemonsRefuseAnExpiredCertificate(t *testing.T) {
	t.Parallel()
	m := testmachine.New(t, oneProcess)
	expiry(t, m.Expect(0, "keys app.toml --out keys --json"))
	awaitEnd(expiry(t, m.Expect(0, "keys app.toml --out keys --json --renew --valid-for 6s")))
	for _, daemon := range []string{"monitor", "decider"} {
		result := m.Run(daemon, "--config", "app.toml", "--keys", "keys", "--state", "state", "--supervised")
		expect.Equal(t, "the exit code of the "+daemon, result.Code, 2)
		m.Contains(result.Stderr, daemon+".pem expired on", "--renew")
	}
}

func TestUpRenewsItsOwn(t *testing.T) {
	t.Parallel()
	const certificate = "state/keys/local/monitor.pem"
	m := testmachine.New(t, oneProcess)
	m.Must(os.Mkdir(m.Files.Path("state"), 0o700))
	awaitEnd(expiry(t, m.Expect(0, "keys app.toml --out state/keys --json --valid-for 6s")))
	old := m.Files.Read(certificate)
	m.Spawn("up", "app.toml")
	m.AwaitStatus("a lasting certificate is in use", func(s api.Status) bool {
		return s.Quorum && s.AsWanted && warnings(&s) == 0 && time.Until(s.Hosts[0].KeysExpire) >= 365*24*time.Hour
	})
	if now := m.Files.Read(certificate); old == "" || now == "" || now == old {
		t.Errorf("the expired certificate was not replaced: it was %q, and is %q", old, now)
	}
}
