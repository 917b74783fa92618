package observe

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"coppice/internal/observe/alert"
)

const hookKey = "key-0f-the-hook"

// webhook takes alerts, except from a sender that it leaves hanging.
type webhook struct {
	url string

	mu          sync.Mutex
	stall       string
	taken, held []alert.Alert
	// settled counts the first of taken, which every decider knows to be sent.
	settled int
}

func newWebhook(t *testing.T) *webhook {
	h := &webhook{}
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var a alert.Alert
		if err := json.NewDecoder(r.Body).Decode(&a); err != nil {
			t.Errorf("the webhook got no alert: %v", err)
		}
		h.mu.Lock()
		stalled := string(a.Sender) == h.stall
		// Until it is settled an alert may come again, from a decider to which the sender was too slow.
		switch earlier := slices.IndexFunc(h.taken, func(b alert.Alert) bool { return b.ID == a.ID }); {
		case earlier >= 0 && earlier < h.settled:
			t.Errorf("an alert came again after all knew that it was sent: %+v", a)
		case stalled:
			h.held = append(h.held, a)
		case earlier < 0:
			h.taken = append(h.taken, a)
		}
		h.mu.Unlock()
		if stalled {
			<-r.Context().Done()
		}
	}))
	t.Cleanup(server.Close)
	h.url = server.URL + "/" + hookKey
	return h
}

func (h *webhook) stallOn(sender string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.stall = sender
}

func (h *webhook) seen() (taken, held []alert.Alert) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.taken), slices.Clone(h.held)
}

// expect waits for the last of the alerts, which must then be all that came.
func (h *webhook) expect(m *machine, want ...string) []alert.Alert {
	m.Helper()
	var taken []alert.Alert
	var got []string
	m.await(fmt.Sprintf("the alerts %q", want), func() bool {
		taken, _ = h.seen()
		return len(taken) >= len(want)
	})
	for _, a := range taken {
		got = append(got, fmt.Sprint(a.Name, " ", a.State))
	}
	if !slices.Equal(got, want) {
		m.Fatalf("the alerts are %q, want %q\n%+v", got, want, taken)
	}
	return taken
}

// settle returns when the deciders know that nothing is left to send. None of
// the alerts so far may then come again.
func (h *webhook) settle(c *cluster, deciders ...string) {
	c.Helper()
	taken, _ := h.seen()
	last := taken[len(taken)-1].Seq
	for _, name := range deciders {
		url := c.url(c.deciders[name])
		c.await(name+" to have no alert waiting", func() bool {
			o := c.overview(url)
			return o.Status.Quorum && len(o.Events) > 0 && o.Events[len(o.Events)-1].Seq >= last && o.Alerts.Waiting == 0
		})
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.settled = len(taken)
}

func TestAlertsSurviveTheSendersHost(t *testing.T) {
	t.Parallel()
	h := newWebhook(t)
	// On a busy machine no lease may lapse, and no decider shut itself down.
	c := newCluster(t, "lease = '5s'\nmax_suspicions = 'never'", fmt.Sprintf(`
[process.api]
command = ["sleep", "1000"]
hosts = ["h1", "h2"]
[process.db]
command = ["sleep", "1000"]
host = "h2"
[process.web]
command = ["sleep", "1000"]
host = "h2"
[[alert]]
webhook = %q
on = ["recovery", "failover"]
timeout = "10m"
`, h.url), 3)
	for _, host := range hosts {
		c.startDecider(host)
	}
	c.startMonitor("h1")
	c.startMonitor("h2")
	c.settle()
	c.coppice(0, "move", "api", "h2")
	c.coppice(0, "move", "api", "h1")
	c.coppice(0, "restart", "db")
	c.crash("db")
	h.expect(c.machine, "db recovering")
	h.settle(c, hosts...)

	// The recovery ends while its alert hangs, and then the sender's host dies.
	h.stallOn("h1")
	c.crash("web")
	var held []alert.Alert
	c.await("h1 to send", func() bool { _, held = h.seen(); return len(held) > 0 })
	c.end(c.deciders["h1"], syscall.SIGKILL)
	c.end(c.monitors["h1"], syscall.SIGKILL)
	story := []string{"db recovering", "web recovering", "api recovering", "api moved"}
	taken := h.expect(c.machine, story...)
	if taken[1].ID != held[0].ID || taken[1].Sender == "h1" || taken[3].PreviousHost != "h1" || taken[3].Host != "h2" {
		t.Fatalf("h1 tried %+v, and then came %+v", held, taken)
	}

	// Neither catching up nor a restart of all repeats anything.
	h.settle(c, "h2", "h3")
	h.stallOn("")
	c.startDecider("h1")
	h.settle(c, hosts...)
	for _, host := range hosts {
		c.end(c.deciders[host], syscall.SIGTERM)
	}
	for _, host := range hosts {
		c.startDecider(host)
	}
	c.settle()
	c.crash("db")
	h.expect(c.machine, append(story, "db recovering")...)
	h.settle(c, hosts...)
	h.expect(c.machine, append(story, "db recovering")...)
}

func TestQuorumIsToldThroughAForcedShutdown(t *testing.T) {
	t.Parallel()
	h := newWebhook(t)
	c := newCluster(t, "lease = '4s'\nmax_suspicions = 1", fmt.Sprintf(`
[process.db]
command = ["sleep", "1000"]
host = "h1"
[[alert]]
webhook = %q
on = ["quorum"]
`, h.url), 3)
	for _, host := range hosts {
		c.startDecider(host)
	}
	c.startMonitor("h1")
	c.settle()
	url := c.url(c.deciders["h1"])
	c.await("health", func() bool { code, _ := c.get(url + "healthz"); return code == http.StatusOK })
	db := c.process("db")

	c.end(c.deciders["h2"], syscall.SIGKILL)
	c.end(c.deciders["h3"], syscall.SIGKILL)
	c.signal(db.PID, syscall.SIGKILL)
	c.awaitEnd(c.deciders["h1"])
	c.mentions(c.read(c.deciders["h1"].log), "forced shutdown")
	h.expect(c.machine, "h1 lost")

	url = c.url(c.startDecider("h1"))
	code, body := c.get(url + "healthz")
	_, metrics := c.get(url + "metrics")
	c.mentions(fmt.Sprint(code, body, metrics), "503", "no quorum", "coppice_quorum 0")
	c.startDecider("h2")
	h.expect(c.machine, "h1 lost", "h1 restored")
}

func TestCommandGetsTextAndLogsKeepSecrets(t *testing.T) {
	t.Parallel()
	refusing := httptest.NewServer(http.NotFoundHandler())
	defer refusing.Close()
	m := newMachine(t, hostile+fmt.Sprintf(`
[[alert]]
webhook = "%s/%s"
[[alert]]
command = 'cat > body; echo "$COPPICE_ALERT_KIND $COPPICE_ALERT_NAME $COPPICE_ALERT_REASON" > told; echo %[2]s >&2; touch done'
on = ["untrusted"]
`, refusing.URL, hookKey))
	m.write("fail", "")
	up, url := m.up()
	m.await("the command", func() bool { _, err := os.Stat(m.path("done")); return err == nil })
	var a alert.Alert
	m.must(json.Unmarshal([]byte(m.read("body")), &a))
	m.mentions(m.read("told"), "untrusted größe ", markup)
	m.mentions(a.Reason, markup)
	m.omits(a.Text, "<")
	m.omits(m.read("body")+m.read("told"), secret, "\x1b", `\u001b`)
	if _, err := os.Stat(m.path("pwned")); err == nil {
		t.Error("a process's output ran as a command")
	}
	m.await("the webhook to fail", func() bool { return strings.Contains(strings.Join(m.logs(daemonLogs), ""), "HTTP 404") })
	_, metrics := m.get(url + "metrics")
	m.omits(strings.Join(m.logs(daemonLogs), "")+metrics, secret, hookKey, refusing.URL)
	m.omits(m.read(up.log), hookKey, refusing.URL) // it passes on what a process prints, as it is

	for _, file := range []string{"../../examples/prometheus-rules.yml", "../../docs/monitoring.md"} {
		text, err := os.ReadFile(file)
		m.must(err)
		for _, name := range regexp.MustCompile(`coppice_[a-z_]+`).FindAllString(string(text), -1) {
			m.await(name+" of "+file, func() bool { _, metrics = m.get(url + "metrics"); return strings.Contains(metrics, "# TYPE "+name+" ") })
		}
	}
}

func TestAnAddressThatCannotBeServed(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "", "[process.db]\ncommand = ['sleep', '1000']\nhost = 'h1'\n", 1)
	c.mentions(c.coppice(2, "up", "app.toml", "--http", "7480"), "127.0.0.1:7480")
	c.mentions(c.coppice(2, "decider", "--config", "app.toml", "--keys", "keys/h1", "--http", "localhost"), "an address and a port")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	c.must(err)
	defer taken.Close()
	c.mentions(c.coppice(1, "up", "app.toml", "--state", "other", "--http", taken.Addr().String()), "already in use", "--http")

	// A decider decides without its page, and serves it once it can.
	decider := c.daemon("decider", "h1", "--http", taken.Addr().String())
	c.await("a complaint", func() bool { return strings.Contains(c.read(decider.log), "cannot serve the page") })
	c.await("a quorum", func() bool { return c.status().Quorum })
	taken.Close()
	c.await("health", func() bool { code, _ := c.get(c.url(decider) + "healthz"); return code == http.StatusOK })
}
