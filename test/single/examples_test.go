package single

import (
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/await"
)

func TestThesisExampleRunsWithOneDecider(t *testing.T) {
	m := newMachine(t, "")
	m.Files.Write("thesis.toml", example(m, "thesis.toml"))
	up := m.Spawn("up", "thesis.toml")
	m.Settle()
	if status := m.Status(); len(status.Processes) != 19 || len(status.Deciders) != 1 {
		m.T.Fatalf("%d processes and %d deciders, want 19 and 1", len(status.Processes), len(status.Deciders))
	}
	up.Stop(syscall.SIGINT)
}

func TestShopServes(t *testing.T) {
	m := newMachine(t, "")
	definition, web := example(m, "shop/coppice.toml"), ""
	var reserved []net.Listener
	for _, address := range []string{"127.0.0.1:8082", "127.0.0.1:8081", "127.0.0.1:8080"} {
		// No outgoing connection takes a port of this address before the shop does.
		listener, err := net.Listen("tcp", "127.0.0.2:0")
		m.Must(err)
		reserved, web = append(reserved, listener), listener.Addr().String()
		definition = strings.ReplaceAll(definition, address, web)
	}
	for _, listener := range reserved {
		listener.Close()
	}
	m.Files.Write("app.toml", definition)
	m.Files.Write("main.go", example(m, "shop/main.go"))
	up := m.Launch()
	// The first start may have to compile the standard library.
	m.Must(await.Pace{Limit: 5 * time.Minute}.Poll(func() error {
		result := m.Run("coppice", "wait", "--timeout", "30s")
		return await.Check(result.Code == 0, "the shop does not start: %s", result.Stderr)
	}))
	buy := func() string {
		response, err := (&http.Client{Timeout: await.Limit, Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + web)
		m.Must(err)
		defer response.Body.Close()
		page, err := io.ReadAll(response.Body)
		m.Must(err)
		return string(page)
	}
	m.Contains(buy(), "order 1 is confirmed")
	up.AwaitOutput("store | stored order 1")
	m.Crash("web")
	m.Contains(buy(), "order 2 is confirmed")
	m.Crash("api") // and the store with it
	m.Contains(buy(), "order 1 is confirmed")
	up.Stop(syscall.SIGINT)
}
