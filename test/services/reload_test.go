package services

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
)

// load makes requests from four threads until the file that it is given exists. It prints
// each new page, and each failure.
const load = `
import http.client, os, sys, threading
def ask():
    last = None
    while not os.path.exists(sys.argv[1]):
        try:
            line = http.client.HTTPConnection("192.0.2.80", 8080, timeout=60)
            line.request("GET", "/", headers={"Connection": "close"})
            answer = line.getresponse()
            page = "%d %s" % (answer.status, answer.read().decode())
            line.close()
        except Exception as cause:
            page = "failed: %r\n" % cause
        if page != last:
            os.write(1, page.encode())
        last = page
for _ in range(4):
    threading.Thread(target=ask).start()
`

func TestNginxIsReloadedUnderLoad(t *testing.T) {
	needRoot(t)
	needPackage(t, "nginx-light", "/usr/sbin/nginx")
	needPackage(t, "python3", "/usr/bin/python3")
	c := prepare(t, example(t, "nginx-vip/coppice.toml"), "client")
	c.placeBesideDefinition("nginx-vip/nginx.conf")
	before := c.Up()
	client, witness, folder := c.Host("client"), c.Host("witness"), filepath.Dir(c.Host("left").Config)
	configure := func(from, to string) {
		text := strings.Replace(example(t, "nginx-vip/nginx.conf"), from, to, 1)
		c.Must(os.WriteFile(filepath.Join(folder, "nginx.conf"), []byte(text), 0o644))
	}
	enough, pages := c.Expand("$DIR/enough"), c.Expand("$DIR/pages")
	pid, err := client.Start(pages, "/usr/bin/python3", "-c", load, enough)
	c.Must(err)
	seen := func() string {
		text, _ := os.ReadFile(pages) // it is read again
		return string(text)
	}
	awaitPage := func(page string) {
		await.Value(t, "all clients get "+page, seen, func(text string) bool { return strings.Count(text, "200 "+page) >= 4 })
	}

	awaitPage("served by left")
	for _, edition := range []string{"second", "third", "fourth"} {
		configure("served", edition+" edition")
		c.Contains(c.Coppice(witness, 0, "reload", "site"), "web on left is reloaded", "public-ip is passed over")
		awaitPage(edition + " edition by left")
	}
	configure("listen", "lissen")
	c.Contains(c.Coppice(witness, 1, "reload", "web"), "reload_command", `unknown directive "lissen"`)

	c.Must(os.WriteFile(enough, nil, 0o644))
	c.Exits(client, pid, 0)
	for line := range strings.Lines(seen()) {
		if !strings.HasPrefix(line, "200 ") {
			t.Errorf("a request has failed: %s", line)
		}
	}
	after := c.Settle()
	for _, was := range before.Processes {
		is := processIn(after, was.Name)
		expect.Equal(t, "the pid of "+string(was.Name), is.PID, was.PID)
		expect.Equal(t, "its incarnation", is.Incarnation, was.Incarnation)
	}
}
