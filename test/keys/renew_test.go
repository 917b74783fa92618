// Package keys tests the renewal of certificates with the real programs.
package keys

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testhost"
)

func TestMain(m *testing.M) { testbin.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func command(ctx context.Context, t *testing.T, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(testbin.Dir(t), program), args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, await.Limit
	return cmd
}

// issue runs `coppice keys`, and returns when the certificates end.
func issue(t *testing.T, file, dir string, flags ...string) time.Time {
	t.Helper()
	out, err := command(t.Context(), t, "coppice", append([]string{"keys", file, "--out", dir, "--json"}, flags...)...).Output()
	var report struct{ Expires time.Time }
	if err != nil || json.Unmarshal(out, &report) != nil || report.Expires.IsZero() {
		t.Fatalf("coppice keys: %v: %s", err, out)
	}
	return report.Expires
}

func awaitEnd(end time.Time) { time.Sleep(time.Until(end.Add(time.Second))) }

func warnings(s *api.Status) int {
	return len(slices.DeleteFunc(slices.Clone(s.Warnings), func(w string) bool { return !strings.Contains(w, "--renew") }))
}

const threeHosts = `
[cluster]
deciders = ["h1", "h2", "h3"]
lease = "6s"
[host]
h1.address = "192.0.2.1"
h2.address = "192.0.2.2"
h3.address = "192.0.2.3"
[process.movable]
command = [$APP]
hosts = ["h1", "h2"]
`

func TestRenewalRestartsNothing(t *testing.T) {
	t.Parallel()
	c, err := nscluster.New(nscluster.Options{Bin: testbin.Dir(t), Dir: t.TempDir(), Definition: threeHosts})
	testhost.Require(t, err)
	h1, h2, h3 := c.Hosts[0], c.Hosts[1], c.Hosts[2]
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(h1.Log(), h2.Log(), h3.Log())
		}
		must(t, c.Close())
	})
	// inUse waits until all six daemons say that their certificates end then.
	inUse := func(end time.Time, warned int) *api.Status {
		t.Helper()
		s, err := c.AwaitStatus(func(s *api.Status) bool {
			return s.AsWanted && warnings(s) == warned &&
				!slices.ContainsFunc(s.Hosts, func(h api.Host) bool { return !h.KeysExpire.Equal(end) }) &&
				!slices.ContainsFunc(s.Deciders, func(d api.Decider) bool { return !d.KeysExpire.Equal(end) })
		})
		must(t, err)
		return s
	}
	logged := func(h *nscluster.Host, text string) {
		t.Helper()
		must(t, await.Poll(func() error {
			if !strings.Contains(h.Log(), text) {
				return fmt.Errorf("%s did not log %q", h.Name, text)
			}
			return nil
		}))
	}
	hangUp := func(hosts ...*nscluster.Host) {
		for _, h := range hosts {
			for _, daemon := range h.Daemons() {
				_, err := h.SignalDaemon(daemon, syscall.SIGHUP)
				must(t, err)
			}
		}
	}
	remoteStatus := func(keys string) string {
		result, err := h1.Run(await.Limit, filepath.Join(testbin.Dir(t), "coppice"), "status", "--config", h1.Config, "--keys", keys)
		must(t, err)
		return fmt.Sprintf("%+v", result)
	}

	first := issue(t, h1.Config, c.Keys, "--renew", "--valid-for", "29d")
	must(t, c.Start())
	before := inUse(first, 6)

	// Only SIGHUP makes a daemon say that nothing has changed.
	hangUp(h3)
	logged(h3, "the key files hold the certificate in use")

	must(t, os.Truncate(filepath.Join(h2.Keys, "monitor.pem"), 300))
	hangUp(h2)
	logged(h2, "keeping the certificate in use")
	inUse(first, 6)

	// The files are checked on loading, so these are the certificates in use when their time is over.
	short := issue(t, h1.Config, c.Keys, "--renew", "--valid-for", "12s")
	hangUp(h1, h2, h3)
	inUse(short, 6)
	must(t, os.CopyFS(c.Path("stale"), os.DirFS(filepath.Join(c.Keys, "operator"))))
	awaitEnd(short)
	if got := remoteStatus(c.Path("stale")); !strings.Contains(got, "operator.pem expired on") || !strings.Contains(got, "--renew") {
		t.Errorf("an expired certificate gave %s", got)
	}

	// Without a signal; and twenty years outlast the authority, which is so renewed too.
	long := issue(t, h1.Config, c.Keys, "--renew", "--valid-for", "20y")
	if time.Until(long) < 19*365*24*time.Hour {
		t.Errorf("the certificates end on %v", long)
	}
	inUse(long, 0)
	if got := remoteStatus(c.Keys); !strings.Contains(got, "movable") {
		t.Errorf("a new connection gave %s", got)
	}

	// The others must now dial and accept with their renewed certificates.
	must(t, h3.EndDaemon(statedir.Decider, syscall.SIGKILL))
	after, err := c.AwaitStatus(func(s *api.Status) bool {
		return s.AsWanted && s.Deciders[2].PID != 0 && s.Deciders[2].PID != before.Deciders[2].PID && len(s.BrokenLinks) == 0
	})
	must(t, err)
	if was, now := before.Processes[0], after.Processes[0]; was.PID != now.PID || was.Incarnation != now.Incarnation {
		t.Errorf("the process was %+v, and is %+v", was, now)
	}
	for i, was := range before.Hosts {
		if now := after.Hosts[i]; was.Epoch != now.Epoch || was.MonitorPID != now.MonitorPID {
			t.Errorf("the host was %+v, and is %+v", was, now)
		}
	}
}

func oneProcess(t *testing.T) (file, state string) {
	t.Parallel()
	dir := t.TempDir()
	file = filepath.Join(dir, "app.toml")
	must(t, os.WriteFile(file, []byte("[process.p]\ncommand = [\"sleep\", \"600\"]\n"), 0o600))
	return file, filepath.Join(dir, "state")
}

func TestDaemonsRefuseAnExpiredCertificate(t *testing.T) {
	file, state := oneProcess(t)
	keys := t.TempDir()
	issue(t, file, keys)
	awaitEnd(issue(t, file, keys, "--renew", "--valid-for", "6s"))
	ctx, cancel := context.WithTimeout(t.Context(), await.Limit)
	defer cancel()
	for _, daemon := range []string{"monitor", "decider"} {
		cmd := command(ctx, t, daemon, "--config", file, "--keys", keys, "--state", state, "--supervised")
		out, _ := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != 2 || !strings.Contains(string(out), daemon+".pem expired on") || !strings.Contains(string(out), "--renew") {
			t.Errorf("%s: %v: %s", daemon, cmd.ProcessState, out)
		}
	}
}

func TestUpRenewsItsOwn(t *testing.T) {
	file, state := oneProcess(t)
	must(t, os.Mkdir(state, 0o700))
	awaitEnd(issue(t, file, filepath.Join(state, "keys"), "--valid-for", "6s"))
	old, err := os.ReadFile(filepath.Join(state, "keys", "local", "monitor.pem"))
	must(t, err)
	var output strings.Builder
	up := command(t.Context(), t, "coppice", "up", file, "--state", state)
	up.Stdout, up.Stderr = &output, &output
	must(t, up.Start())
	t.Cleanup(func() {
		if _ = up.Wait(); t.Failed() || !up.ProcessState.Success() {
			t.Errorf("coppice up: %v\n%s", up.ProcessState, &output)
		}
	})
	must(t, await.Poll(func() error {
		var s api.Status
		out, err := command(t.Context(), t, "coppice", "status", "--json", "--state", state).Output()
		if err != nil || json.Unmarshal(out, &s) != nil || warnings(&s) > 0 || time.Until(s.Hosts[0].KeysExpire) < 365*24*time.Hour {
			return errors.Join(err, errors.New(string(out)))
		}
		return nil
	}))
	if now, err := os.ReadFile(filepath.Join(state, "keys", "local", "monitor.pem")); err != nil || slices.Equal(old, now) {
		t.Errorf("the expired certificate was not replaced: %v", err)
	}
}
