package observe

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"coppice/internal/testing/testmachine"
)

// byHand is three hosts on loopback, whose daemons nothing starts but the test.
type byHand struct {
	*testmachine.Machine
	deciders, monitors map[string]*testmachine.Job
}

var hosts = []string{"h1", "h2", "h3"}

func newByHand(t *testing.T, settings, rest string, deciders int) *byHand {
	definition := fmt.Sprintf("[cluster]\nname = 'shop'\ndeciders = ['%s']\n%s\n", strings.Join(hosts[:deciders], "', '"), settings)
	for i, host := range hosts {
		// Outgoing connections come from 127.0.0.1, and so leave these ports free.
		listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.%d:0", 11+i))
		if err != nil {
			t.Fatal(err)
		}
		definition += fmt.Sprintf("[host.%s]\naddress = %q\n", host, listener.Addr())
		listener.Close()
	}
	c := &byHand{testmachine.New(t, definition+rest), map[string]*testmachine.Job{}, map[string]*testmachine.Job{}}
	c.Coppice(0, "keys", "app.toml", "--out", "keys")
	return c
}

func (c *byHand) daemon(program, host string, more ...string) *testmachine.Job {
	return c.SpawnTo(nil, program, append([]string{"--host", host, "--config", "app.toml", "--keys", "keys/" + host, "--supervised"}, more...)...)
}

func (c *byHand) startDecider(host string) *testmachine.Job {
	c.deciders[host] = c.daemon("decider", host, "--http", "127.0.0.1:0")
	return c.deciders[host]
}

func (c *byHand) startMonitor(host string) { c.monitors[host] = c.daemon("monitor", host) }
