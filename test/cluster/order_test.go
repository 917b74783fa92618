package cluster

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

var strategies = []string{"dst1", "dst2", "dst3"}

// thesis spreads the processes of examples/thesis.toml over five hosts.
func thesis(t *testing.T, strategy string) string {
	text, err := os.ReadFile("../../examples/thesis.toml")
	if err != nil {
		t.Fatal(err)
	}
	dealt := 0
	tree := regexp.MustCompile(`(?m)\.command = .*$`).ReplaceAllStringFunc(string(text), func(string) string {
		dealt++
		return fmt.Sprintf(`.host = "h%d"`, 1+dealt%5)
	})
	head := strings.Replace(hosts(5, fmt.Sprintf("strategy = %q", strategy)), "$APP", `$APP, "-tick", "200ms"`, 1)
	return head + tree
}

func without(names []string, gone ...string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(gone, name) })
}

func TestThesisTreeOnFiveHosts(t *testing.T) {
	t.Parallel()
	a := strings.Fields("p0 p1_1 p11_1 p11_2 p11_3 p111_1 p111_2 p111_3 p12_1 p12_2 p12_3 p2_1 p2_2")
	a3, a4, a5 := []string{"p3_1", "p3_2"}, []string{"p4_1", "p4_2"}, []string{"p5_1", "p5_2"}
	all := slices.Concat(a, a3, a4, a5)
	crashes := []struct {
		victim string
		scope  []string
	}{
		{"p111_3", []string{"p111_3"}},
		{"p111_1", a},
		{"p0", []string{"p0"}},
		{"p12_2", []string{"p12_2"}},
		{"p3_1", []string{"p3_1"}},
		{"p3_2", a3},
	}
	for _, strategy := range strategies {
		parallel(t, strategy, func(t *testing.T) {
			c := start(t, thesis(t, strategy))
			for _, root := range [][]string{a, a3, a4, a5} {
				c.Apps.Steps(0, root, starting(root...))
			}
			began := apptrace.Now()
			for _, crash := range crashes {
				mark := apptrace.Now()
				c.Apps.Crash(crash.victim)
				c.Settle()
				c.Apps.Steps(mark, all, stopping(without(crash.scope, crash.victim)...), starting(crash.scope...))
			}
			c.Apps.Undisturbed(began, 0, slices.Concat(a4, a5)...)
		})
	}
}

func TestHostsBootInReverseOrderAndBeforeTheirNetwork(t *testing.T) {
	t.Parallel()
	c := prepare(t, testcluster.Options{Definition: hosts(3) + `
[app.site]
members = ["db", "api", "web"]
[process]
db = { host = "h1", command = [$APP, "-ready-when", "$DIR/db-ready"] }
api.host = "h2"
web.host = "h3"
`})
	for _, h := range slices.Backward(c.Hosts) {
		c.Must(h.LinkDown(), h.StartDaemons())
		c.Status.AwaitWarning(h, "the very first start needs every decider")
		if h == c.H(1) {
			c.Await("h3 waits for h1 alone", func() bool {
				return !strings.Contains(c.Status.AwaitWarning(c.H(3), "waits for h1").Warnings[0], "h2")
			})
			c.Apps.Steps(0, []string{"db", "api", "web"})
		}
		c.Must(h.LinkUp())
	}
	c.Apps.Undisturbed(c.Apps.AwaitEvent(0, "db", apptrace.Alive).Time, c.Lease()/4, "db") // it ticks, and is not ready
	c.Files.Touch("db-ready")
	c.Settle()
	c.Coppice(c.H(2), 0, "stop", "site")
	site := []string{"db", "api", "web"}
	c.Apps.Steps(0, site, starting(site...), stopping(site...))
}

func TestRecoveryOutlivesItsCoordinator(t *testing.T) {
	t.Parallel()
	for _, strategy := range strategies {
		parallel(t, strategy, func(t *testing.T) {
			c := start(t, hosts(3, fmt.Sprintf("strategy = %q", strategy))+`
[app.group]
members = ["a", "b"]
[process]
a.host = "h1"
b = { host = "h2", command = [$APP, "-stop-when", "$DIR/may-stop"], stop_timeout = "1m" }
other.hosts = ["h1", "h3"]
`)
			mark := apptrace.Now()
			old := c.Apps.Kill("a")
			c.Apps.AwaitEvent(mark, "b", apptrace.Stopping)
			lead := c.Host(c.Status.Await("there is a coordinator", func(s *api.Status) bool { return s.Coordinator != "" }).Coordinator)
			// With an empty record, the monitor does not bring the decider back.
			c.Must(os.Truncate(lead.Files(decider).Revival(), 0), lead.EndDaemon(decider, syscall.SIGKILL))
			c.Files.Touch("may-stop")
			c.Apps.Replaced(old)
			c.Settle()
			c.Status.Await("the decider is known to be dead", func(s *api.Status) bool { return deciderIn(s, lead).State != aggregate.Up })
			if pid := lead.PID(decider); pid != 0 {
				t.Errorf("the decider is back as process %d, so no other had to finish", pid)
			}
			c.Apps.Steps(mark, []string{"a", "b"}, stopping("b"), starting("a", "b"))
			c.Apps.Undisturbed(mark, 0, "other")
		})
	}
}

func TestUnreachableMemberIsPassedOverAndCatchesUp(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(4)+`
[app.site]
members = ["db", "extra", "web"]
critical = ["db", "web"]
[process]
db.host = "h1"
extra.host = "h4"
web.host = "h2"
`)
	extra, mark := c.Apps.CopyOf("extra"), apptrace.Now()
	c.Must(c.Net.Isolate(c.H(4).Host))
	c.Status.AwaitProcess("extra", aggregate.Unknown, "h4")
	web := c.Apps.CopyOf("web")
	c.Apps.Kill("db")
	c.Apps.Replaced(web)
	c.Status.Await("the site is degraded", func(s *api.Status) bool { return s.Apps[0].Degraded })
	c.Must(c.Net.Heal())
	c.Apps.Replaced(extra)
	c.SettleAll()
	c.Apps.Steps(mark, []string{"db", "extra", "web"}, stopping("web"), starting("db", "web"), stopping("extra"), starting("extra"))
}

func TestHostNamesAndIPv6(t *testing.T) {
	t.Parallel()
	for name, addresses := range map[string]*strings.Replacer{
		"names": strings.NewReplacer("192.0.2.3", "h3:7500", "192.0.2.", "h"),
		"IPv6":  strings.NewReplacer("192.0.2.3", "[2001:db8::3]:7500", "192.0.2.", "2001:db8::"),
	} {
		parallel(t, name, func(t *testing.T) {
			c := start(t, addresses.Replace(hosts(3))+`
[process.web]
hosts = ["h1", "h3"]
command = [$APP, "-http", ":8080"]
ready = { http = "http://{address}:8080/" }
`)
			old := c.Apps.RunsOn("web", c.H(1))
			c.Must(c.H(1).PowerOff())
			c.Apps.Moved(old)
			c.Settle()
		})
	}
}
