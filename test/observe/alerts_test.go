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

	"coppice/internal/core/api"
	"coppice/internal/observe/alert"
	"coppice/internal/testing/testmachine"
)

const hookKey = "key-0f-the-hook"

// webhook takes alerts, except from a sender that it leaves hanging.
type webhook struct {
	url string

	mu             sync.Mutex
	stall          string
	taken, hanging []alert.Alert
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
			h.hanging = append(h.hanging, a)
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

func (h *webhook) seen() (taken, hanging []alert.Alert) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.taken), slices.Clone(h.hanging)
}

// expect waits for the last of the alerts, which must then be all that came.
func (h *webhook) expect(m *machine, want ...string) []alert.Alert {
	m.T.Helper()
	var taken []alert.Alert
	var got []string
	m.Await(fmt.Sprintf("the alerts %q have come", want), func() bool {
		taken, _ = h.seen()
		return len(taken) >= len(want)
	})
	for _, a := range taken {
		got = append(got, fmt.Sprint(a.Name, " ", a.State))
	}
	if !slices.Equal(got, want) {
		m.T.Fatalf("the alerts are %q, want %q\n%+v", got, want, taken)
	}
	return taken
}

// settle returns when the deciders know that nothing is left to send. None of
// the alerts so far may then come again.
func (h *webhook) settle(c *byHand, deciders ...string) {
	c.T.Helper()
	taken, _ := h.seen()
	last := taken[len(taken)-1].Seq
	for _, name := range deciders {
		url := pageURL(c.Machine, c.deciders[name])
		c.Await(name+" has no alert waiting", func() bool {
			o := overview(c.Machine, url)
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
	c := newByHand(t, "lease = '5s'\nmax_suspicions = 'never'", fmt.Sprintf(`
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
	c.Settle()
	c.Coppice(0, "move", "api", "h2")
	c.Coppice(0, "move", "api", "h1")
	c.Coppice(0, "restart", "db")
	c.Crash("db")
	h.expect(c.Machine, "db recovering")
	h.settle(c, hosts...)

	// The recovery ends while its alert hangs, and then the sender's host dies.
	h.stallOn("h1")
	c.Crash("web")
	var hanging []alert.Alert
	c.Await("h1 sends", func() bool { _, hanging = h.seen(); return len(hanging) > 0 })
	c.deciders["h1"].Kill()
	c.monitors["h1"].Kill()
	all := []string{"db recovering", "web recovering", "api recovering", "api moved"}
	taken := h.expect(c.Machine, all...)
	if taken[1].ID != hanging[0].ID || taken[1].Sender == "h1" || taken[3].PreviousHost != "h1" || taken[3].Host != "h2" {
		t.Fatalf("h1 tried %+v, and then came %+v", hanging, taken)
	}

	// Neither catching up nor a restart of all repeats anything.
	h.settle(c, "h2", "h3")
	h.stallOn("")
	c.startDecider("h1")
	h.settle(c, hosts...)
	for _, host := range hosts {
		c.deciders[host].Signal(syscall.SIGTERM)
		c.deciders[host].Exits(0)
	}
	for _, host := range hosts {
		c.startDecider(host)
	}
	c.Settle()
	c.Crash("db")
	h.expect(c.Machine, append(all, "db recovering")...)
	h.settle(c, hosts...)
	h.expect(c.Machine, append(all, "db recovering")...)
}

func TestQuorumIsToldThroughAForcedShutdown(t *testing.T) {
	t.Parallel()
	h := newWebhook(t)
	c := newByHand(t, "lease = '4s'\nmax_suspicions = 1", fmt.Sprintf(`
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
	c.Settle()
	url := pageURL(c.Machine, c.deciders["h1"])
	c.Await("it is healthy", func() bool { code, _ := get(c.Machine, url+"healthz"); return code == http.StatusOK })
	db := c.Running("db")

	c.deciders["h2"].Kill()
	c.deciders["h3"].Kill()
	c.Processes.Signal(syscall.SIGKILL, db.PID)
	c.deciders["h1"].Wait()
	c.Contains(c.deciders["h1"].Output(), "forced shutdown")
	h.expect(c.Machine, "h1 lost")

	url = pageURL(c.Machine, c.startDecider("h1"))
	code, body := get(c.Machine, url+"healthz")
	_, metrics := get(c.Machine, url+"metrics")
	c.Contains(fmt.Sprint(code, body, metrics), "503", "no quorum", "coppice_quorum 0")
	c.startDecider("h2")
	h.expect(c.Machine, "h1 lost", "h1 restored")
}

func TestCommandGetsTextAndLogsKeepSecrets(t *testing.T) {
	t.Parallel()
	refusing := httptest.NewServer(http.NotFoundHandler())
	defer refusing.Close()
	m := testmachine.New(t, hostile+fmt.Sprintf(`
[[alert]]
webhook = "%s/%s"
[[alert]]
command = 'cat > body; echo "$COPPICE_ALERT_KIND $COPPICE_ALERT_NAME $COPPICE_ALERT_REASON" > told; echo %[2]s >&2; touch done'
on = ["untrusted"]
`, refusing.URL, hookKey))
	m.Files.Touch("fail")
	up, url := upWithPage(m)
	m.Await("the command has run", func() bool { return m.Files.Exists("done") })
	var a alert.Alert
	m.Must(json.Unmarshal([]byte(m.Files.Read("body")), &a))
	m.Contains(m.Files.Read("told"), "untrusted größe ", markup)
	m.Contains(a.Reason, markup)
	m.Lacks(a.Text, "<")
	m.Lacks(m.Files.Read("body")+m.Files.Read("told"), secret, "\x1b", `\u001b`)
	if m.Files.Exists("pwned") {
		t.Error("a process's output ran as a command")
	}
	m.Await("the webhook has failed", func() bool { return strings.Contains(daemonLogs(m), "HTTP 404") })
	_, metrics := get(m, url+"metrics")
	m.Lacks(daemonLogs(m)+metrics, secret, hookKey, refusing.URL)
	m.Lacks(up.Output(), hookKey, refusing.URL) // it passes on what a process prints, as it is

	for _, file := range []string{"../../examples/prometheus-rules.yml", "../../docs/monitoring.md"} {
		text, err := os.ReadFile(file)
		m.Must(err)
		for _, name := range regexp.MustCompile(`coppice_[a-z_]+`).FindAllString(string(text), -1) {
			m.Await("the metrics have "+name+" of "+file, func() bool { _, metrics = get(m, url+"metrics"); return strings.Contains(metrics, "# TYPE "+name+" ") })
		}
	}
}

func TestAnAddressThatCannotBeServed(t *testing.T) {
	t.Parallel()
	c := newByHand(t, "", "[process.db]\ncommand = ['sleep', '1000']\nhost = 'h1'\n", 1)
	c.Contains(c.Coppice(2, "up", "app.toml", "--http", "7480").Stderr, "127.0.0.1:7480")
	c.Contains(c.Coppice(2, "decider", "--config", "app.toml", "--keys", "keys/h1", "--http", "localhost").Stderr, "an address and a port")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	c.Must(err)
	defer taken.Close()
	c.Contains(c.Coppice(1, "up", "app.toml", "--state", "other", "--http", taken.Addr().String()).Stderr, "already in use", "--http")

	// A decider decides without its page, and serves it once it can.
	decider := c.daemon("decider", "h1", "--http", taken.Addr().String())
	decider.AwaitOutput("cannot serve the page")
	c.AwaitStatus("there is a quorum", func(s api.Status) bool { return s.Quorum })
	taken.Close()
	c.Await("it is healthy", func() bool {
		code, _ := get(c.Machine, pageURL(c.Machine, decider)+"healthz")
		return code == http.StatusOK
	})
}
