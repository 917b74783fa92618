package observe

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"

	"coppice/internal/core/api"
	"coppice/internal/testing/testmachine"
)

const (
	secret = "hunter2-0f-the-shop"
	markup = `<img src=x onerror=alert(1)><b id=injected>$(touch pwned)</b>`
)

// hostile has a process that prints markup, escape sequences and its secret and then
// exits, for as long as the file "fail" is there.
const hostile = `
[defaults]
env = { PASSWORD = "` + secret + `" }
[app.shop]
members = ["db", "constructor", "größe"]
critical = ["db"]
[process.db]
command = ["sleep", "1000"]
[process.constructor]
command = ["sleep", "1000"]
[process."größe"]
command = '''[ -e fail ] || exec sleep 1000; printf '\033[31m\033]0;title\007%s %s\n' '` + markup + `' "$PASSWORD"; exit 3'''
max_restarts = 1
`

func TestPageFollowsCrashAndRecovery(t *testing.T) {
	m := testmachine.New(t, hostile)
	b := newBrowser(m)
	up, url := upWithPage(m)
	b.do(chromedp.Navigate(url))
	m.Settle()
	b.awaitText("#verdict", "All as wanted")
	b.awaitCount(`#tree tr[data-state="up"]`, 4)
	if b.count(row("db")+" .critical") != 1 || b.count("#tree .critical") != 1 || b.count("#hosts li") != 1 {
		t.Fatalf("want one host, and a critical edge for db alone:\n%s", b.text("main"))
	}

	m.Crash("db")
	b.awaitText(row("db"), fmt.Sprint(m.Running("db").PID))
	b.awaitText("#events", "db crashed: shutting down shop")
	b.awaitCount(row("db")+" .run.is-crashed", 1)
	b.awaitCount(row("constructor")+" .run.is-up", 2)

	m.Files.Touch("fail")
	m.Processes.Signal(syscall.SIGKILL, m.Running("größe").PID)
	b.awaitText(row("größe"), "untrusted")
	b.awaitText(row("größe"), markup)
	b.awaitText("#events", markup)
	b.awaitText("#verdict", "1 process not as wanted")
	if b.count("#injected, main img") != 0 {
		t.Fatal("a process's output became markup")
	}
	_, metrics := get(m, url+"metrics")
	_, overviewJSON := get(m, url+"overview.json")
	m.Contains(metrics, `process="größe",state="untrusted"} 1`, `coppice_process_restarts_total{process="db"} 1`, "coppice_quorum 1")
	m.Lacks(metrics, "onerror")
	m.Lacks(metrics+overviewJSON+evaluate[string](b, "document.documentElement.outerHTML"), secret, "\x1b", `\u001b`, "\a")

	b.click("#problems")
	b.awaitCount("#tree tr", 2)
	b.click("#problems")
	b.click(row("shop") + " button")
	b.awaitCount("#tree tr", 1)

	background := "getComputedStyle(document.body).backgroundColor"
	b.prefer("light")
	light := evaluate[string](b, background)
	if b.prefer("dark"); evaluate[string](b, background) == light {
		t.Errorf("the dark page is %s, like the light one", light)
	}

	// The page outlives the decider that it was reading.
	var status *api.Status
	m.Await("three deciders run", func() bool {
		status = overview(m, url).Status
		return !slices.ContainsFunc(status.Deciders, func(d api.Decider) bool { return !m.Processes.Alive(d.PID) })
	})
	var stopped []int
	for _, decider := range status.Deciders {
		if strings.HasSuffix(status.From, string(decider.Name)) {
			stopped = append(stopped, decider.PID)
		}
	}
	m.Processes.Signal(syscall.SIGSTOP, stopped[0])
	b.awaitText("#votes", "2 of 3 voting")
	for _, decider := range status.Deciders {
		if len(stopped) == 1 && decider.PID != stopped[0] {
			stopped = append(stopped, decider.PID)
			m.Processes.Signal(syscall.SIGSTOP, decider.PID)
		}
	}
	b.awaitText("#verdict", "No quorum")
	b.awaitText("#warnings", "nothing is restarted")
	for _, pid := range stopped {
		m.Processes.Signal(syscall.SIGCONT, pid)
	}
	b.awaitText("#votes", "3 of 3 voting")

	up.Stop(syscall.SIGTERM)
	b.awaitText("#stale", "its server does not answer")
	b.awaitText("#verdict", "Stale")
}

// The thousand belong to a host whose monitor never comes, so that they cost no time.
func TestPageAtAThousandProcesses(t *testing.T) {
	var definition strings.Builder
	for app := range 10 {
		var members []string
		for i := range 100 {
			members = append(members, fmt.Sprintf(`"w%d-%d"`, app, i))
			fmt.Fprintf(&definition, "[process.%s]\ncommand = ['sleep', '1000']\nhost = 'h2'\n", members[i])
		}
		fmt.Fprintf(&definition, "[app.a%d]\nmembers = [%s]\n", app, strings.Join(members, ","))
	}
	c := newByHand(t, "", "[process.sound]\ncommand = ['sleep', '1000']\nhost = 'h1'\n"+definition.String(), 1)
	b := newBrowser(c.Machine)
	url := pageURL(c.Machine, c.startDecider("h1"))
	c.startMonitor("h1")
	b.do(chromedp.Navigate(url))
	b.awaitText("#tally", "1 up")
	b.awaitText("#range", "Rows 1 to 100 of 1011")
	if rows, nodes := b.count("#tree tr"), b.count("*"); rows != 100 || nodes > 6000 || b.count(row("sound")) != 0 {
		t.Fatalf("%d rows and %d elements; want a page of problems", rows, nodes)
	}
	b.click("#next")
	b.awaitText("#range", "Rows 101 to 200")
	b.do(chromedp.SendKeys("#filter", "W7-42"))
	b.awaitCount("#tree tr", 2)
	b.awaitText(row("w7-42"), "down")

	b.do(chromedp.Reload())
	b.awaitText("#range", "of 1011")
	b.click(row("a0") + " button")
	b.awaitText("#range", "of 911")
	for app := range 9 {
		c.Coppice(0, "stop", fmt.Sprint("a", app))
	}
	b.awaitText("#range", "of 111")
	if first := b.text("#tree tr .label"); first != "a9" {
		t.Errorf("%s is first, not the application with the problem", first)
	}
}

var screenshot = flag.String("screenshot", "", "write a picture of the page to this `FILE`")

const showcase = `
[cluster]
name = "shop"
deciders = ["h1", "h2", "h3"]
[host.h1]
address = "192.0.2.1"
[host.h2]
address = "192.0.2.2"
[host.h3]
address = "192.0.2.3"
[app.shop]
members = ["db", "backend", "mailer"]
critical = ["db", "backend"]
[app.backend]
members = ["cache", "api", "web"]
critical = ["cache", "api"]
[process.db]
command = ["sleep", "1000"]
host = "h1"
[process.cache]
command = ["sleep", "1000"]
host = "h2"
[process.api]
command = ["sleep", "1000"]
hosts = ["h2", "h3"]
[process.web]
command = ["sleep", "1000"]
hosts = ["h3", "h2"]
[process.mailer]
command = "[ -e fail ] || exec sleep 1000; echo 'cannot open the mail queue'; exit 1"
host = "h3"
max_restarts = 2
[process.reports]
command = ["sleep", "1000"]
host = "h1"
`

// From this folder: go test -run Screenshot -screenshot ../../docs/page.png
// The picture in the manual is set in Inter, and shrunk with pngquant --nofs.
func TestScreenshot(t *testing.T) {
	if *screenshot == "" {
		t.Skip("only with -screenshot FILE")
	}
	m := testmachine.New(t, showcase)
	b := newBrowser(m)
	_, url := upWithPage(m)
	m.Settle()
	b.do(chromedp.EmulateViewport(1280, 600), chromedp.Navigate(url))
	b.awaitText("#verdict", "All as wanted")
	m.Crash("api")
	b.awaitText(row("api"), fmt.Sprint(m.Running("api").PID))
	m.Files.Touch("fail")
	m.Processes.Signal(syscall.SIGKILL, m.Running("mailer").PID)
	b.awaitText(row("mailer"), "untrusted")
	picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	m.Must(err)
	m.Must(os.WriteFile(*screenshot, picture, 0o644))
}
