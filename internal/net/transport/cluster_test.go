package transport

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"coppice/apptree"
	"coppice/internal/core/link"
	"coppice/internal/net/keys"
	"coppice/internal/testing/await"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	patience = 30 * time.Second
	anyPort  = "127.0.0.1:0"
)

var (
	decider1 = keys.Identity{Role: keys.Decider, Host: "h1"}
	decider2 = keys.Identity{Role: keys.Decider, Host: "h2"}
	monitor1 = keys.Identity{Role: keys.Monitor, Host: "h1"}
	operator = keys.Identity{Role: keys.Operator}
	viewer   = keys.Identity{Role: keys.Viewer}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type cluster struct {
	t      *testing.T
	dir    string
	bounds bounds
}

func newCluster(t *testing.T) *cluster {
	c := &cluster{t: t, dir: t.TempDir(), bounds: defaultBounds}
	hosts := []apptree.HostName{"h1", "h2"}
	_, err := keys.Ensure(c.dir, "test", hosts, hosts)
	must(t, err)
	return c
}

func (c *cluster) creds(id keys.Identity) *keys.Credentials {
	creds, err := keys.Load(c.dir, id)
	must(c.t, err)
	return creds
}

// daemon is a mesh whose commands are greeted by name and then echoed.
type daemon struct {
	*Mesh
	t    *testing.T
	logs *observer.ObservedLogs
}

func (c *cluster) start(id keys.Identity, listen string) *daemon {
	core, logs := observer.New(zap.InfoLevel)
	m, err := newMesh(Config{
		Credentials: c.creds(id), Boot: link.Boot(rand.Uint64()), Listen: listen, Log: zap.New(core),
		Limit: func(role keys.Role) int { return map[keys.Role]int{keys.Monitor: 100, keys.Decider: 1 << 20}[role] },
		Serve: func(conn net.Conn, who keys.Identity) {
			if WriteFrame(conn, []byte(who.String())) == nil {
				_, _ = io.Copy(conn, conn)
			}
		},
	}, c.bounds)
	must(c.t, err)
	c.t.Cleanup(m.Close)
	return &daemon{Mesh: m, t: c.t, logs: logs}
}

// connected returns a decider and a monitor that have seen each other connect.
func (c *cluster) connected() (decider, monitor *daemon) {
	decider, monitor = c.start(decider1, anyPort), c.start(monitor1, "")
	monitor.dial("h1", decider.Addr().String())
	decider.expect(Connected, monitor)
	monitor.expect(Connected, decider)
	return decider, monitor
}

func (d *daemon) id() keys.Identity { return d.cfg.Credentials.Identity }

func (d *daemon) dial(host apptree.HostName, endpoint string) {
	d.Dial(map[apptree.HostName]string{host: endpoint})
}

func (d *daemon) expect(kind EventKind, from *daemon) []byte {
	d.t.Helper()
	select {
	case e := <-d.Events():
		if e.Kind != kind || e.Peer != from.id() || e.Boot != from.cfg.Boot {
			d.t.Fatalf("%s got %+v, want kind %d from %s", d.id(), e, kind, from.id())
		}
		return e.Data
	case <-time.After(patience):
		d.t.Fatalf("%s got no event of kind %d; its log: %v", d.id(), kind, d.logs.All())
		return nil
	}
}

func (d *daemon) reaches(other *daemon) {
	d.t.Helper()
	d.Send(other.id(), []byte("ping"))
	if got := other.expect(Received, d); string(got) != "ping" {
		d.t.Fatalf("got %q", got)
	}
}

// logged counts the log's lines that hold all the texts.
func (d *daemon) logged(texts ...string) int {
	return d.logs.Filter(func(e observer.LoggedEntry) bool {
		line := fmt.Sprint(e.Message, e.ContextMap())
		for _, text := range texts {
			if !strings.Contains(line, text) {
				return false
			}
		}
		return true
	}).Len()
}

func (d *daemon) awaitLog(texts ...string) {
	d.t.Helper()
	defer func() {
		if d.t.Failed() {
			d.t.Log(d.logs.All())
		}
	}()
	await.Until(d.t, fmt.Sprint(texts), func() bool { return d.logged(texts...) > 0 })
}

func listen(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", anyPort)
	must(t, err)
	must(t, listener.(*net.TCPListener).SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { listener.Close() })
	return listener
}

func accept(t *testing.T, listener net.Listener) net.Conn {
	conn, err := listener.Accept()
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func connect(t *testing.T, to net.Addr) net.Conn {
	conn, err := net.Dial("tcp", to.String())
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { conn.Close() })
	return conn
}

func splice(a, b net.Conn) {
	go func() { _, _ = io.Copy(a, b); a.Close() }()
	go func() { _, _ = io.Copy(b, a); b.Close() }()
}

func awaitClosed(t *testing.T, conn net.Conn) {
	t.Helper()
	if _, err := io.Copy(io.Discard, conn); timedOut(err) {
		t.Fatal("the connection stayed open")
	}
}
