package transport

import (
	"crypto/tls"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/testing/await"
)

func TestFramesArriveInOrderBothWays(t *testing.T) {
	decider, monitor := newCluster(t).connected()
	for _, way := range [][2]*daemon{{decider, monitor}, {monitor, decider}} {
		for i := range 2000 {
			way[0].Send(way[1].id(), []byte(strconv.Itoa(i)))
		}
		for i := range 2000 {
			if got := way[1].expect(Received, way[0]); string(got) != strconv.Itoa(i) {
				t.Fatalf("frame %d is %q", i, got)
			}
		}
	}
}

func TestRestartedDeciderIsDialledAgain(t *testing.T) {
	c := newCluster(t)
	decider, monitor := c.connected()
	decider.Close()
	monitor.expect(Disconnected, decider)
	monitor.awaitLog("cannot connect")
	decider = c.start(decider1, decider.Addr().String())
	monitor.expect(Connected, decider)
	decider.expect(Connected, monitor)
	monitor.reaches(decider)
}

func TestDialFollowsTheLatestSet(t *testing.T) {
	c := newCluster(t)
	first, monitor := c.connected()
	second := c.start(decider2, anyPort)
	_, port, _ := net.SplitHostPort(second.Addr().String())
	monitor.Dial(map[apptree.HostName]string{"h1": first.Addr().String(), "h2": "localhost:" + port})
	monitor.expect(Connected, second)
	monitor.reaches(first)
	monitor.dial("h2", "localhost:"+port)
	monitor.expect(Disconnected, first)
	second.reaches(monitor)
}

// dialAsDecider1 opens a daemon's connection without a mesh behind it.
func dialAsDecider1(t *testing.T, c *cluster, to *daemon, hello greeting) *tls.Conn {
	config := c.creds(decider1).ClientConfig(to.id())
	config.NextProtos = []string{linkProtocol}
	conn := tls.Client(connect(t, to.Addr()), config)
	must(t, WriteFrame(conn, hello.encode()))
	return conn
}

func TestNewerConnectionReplacesOlderWithEventsInOrder(t *testing.T) {
	c := newCluster(t)
	follower, leader := c.start(decider2, anyPort), c.start(decider1, "")
	old := dialAsDecider1(t, c, follower, greeting{boot: leader.cfg.Boot, serial: 2})
	follower.expect(Connected, leader)

	awaitClosed(t, dialAsDecider1(t, c, follower, greeting{boot: leader.cfg.Boot, serial: 1}))
	for range 2 * eventBacklog {
		must(t, WriteFrame(old, []byte("old")))
	}
	await.Until(t, "the backlog is full", func() bool { return len(follower.Events()) == eventBacklog })

	newer := dialAsDecider1(t, c, follower, greeting{boot: leader.cfg.Boot, serial: 3})
	must(t, WriteFrame(newer, []byte("new")))
	awaitClosed(t, old)
	e := <-follower.Events()
	for e.Kind == Received && string(e.Data) == "old" {
		e = <-follower.Events()
	}
	if e.Kind != Disconnected {
		t.Fatalf("got %+v", e)
	}
	follower.expect(Connected, leader)
	if got := follower.expect(Received, leader); string(got) != "new" {
		t.Fatalf("got %q", got)
	}
}

func TestDecidersThatDialEachOtherSettleOnOneConnection(t *testing.T) {
	c := newCluster(t)
	for range 10 {
		a, b := c.start(decider1, anyPort), c.start(decider2, anyPort)
		toA, toB := listen(t), listen(t)
		all := map[apptree.HostName]string{"h1": toA.Addr().String(), "h2": toB.Addr().String()}
		a.Dial(all)
		b.Dial(all)
		// Only these two connections get through, so one of them must survive.
		fromB, fromA := accept(t, toA), accept(t, toB)
		splice(fromB, connect(t, a.Addr()))
		splice(fromA, connect(t, b.Addr()))
		echoes := 0
		await.Until(t, "a run of echoes has come", func() bool {
			a.Send(decider2, nil)
			for len(a.Events())+len(b.Events()) > 0 {
				select {
				case <-b.Events():
					b.Send(decider1, nil)
				case e := <-a.Events():
					if echoes++; e.Kind != Received {
						echoes = 0
					}
				}
			}
			return echoes >= 20
		})
		a.Close()
		b.Close()
	}
}

func TestSilentConnectionIsDialledAgain(t *testing.T) {
	decider, monitor := newCluster(t).connected()
	monitor.SetSilence(20 * time.Millisecond)
	monitor.expect(Disconnected, decider)
	monitor.expect(Connected, decider)
	monitor.awaitLog("disconnected", "silent for 20ms")
}

func TestUnansweredAttemptsOverlap(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for a short attempt to time out")
	}
	for name, answered := range map[string]int{"the cut heals": 2, "the link is slow": 0} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t)
			c.bounds.handshakeTime = time.Hour
			decider, monitor, between := c.start(decider1, anyPort), c.start(monitor1, ""), listen(t)
			monitor.dial("h1", between.Addr().String())
			attempts := []net.Conn{accept(t, between), accept(t, between), accept(t, between)}
			if answered == 0 {
				awaitClosed(t, attempts[1]) // the first attempt is the long one, and outlasts the others
			}
			splice(attempts[answered], connect(t, decider.Addr()))
			monitor.expect(Connected, decider)
			decider.reaches(monitor)
			awaitClosed(t, attempts[2-answered])
		})
	}
}

func TestRepeatedDialFailureIsLoggedOnceUntilItChanges(t *testing.T) {
	c := newCluster(t)
	monitor, between := c.start(monitor1, ""), listen(t)
	monitor.dial("h1", between.Addr().String())
	for range 5 {
		accept(t, between).Close()
	}
	splice(accept(t, between), connect(t, c.start(decider2, anyPort).Addr()))
	monitor.awaitLog("refused", "decider h2 answered")
	if got := monitor.logged("cannot connect") - monitor.logged("no answer"); got != 2 {
		t.Fatalf("logged %v", monitor.logs.All())
	}
}

func TestFullQueueClosesTheConnection(t *testing.T) {
	c := newCluster(t)
	c.bounds.queuedBytes = 1 << 20
	decider, _ := c.connected() // the monitor's events are never read
	frame := make([]byte, 256<<10)
	await.Until(t, "the queue is full", func() bool {
		decider.Send(monitor1, frame)
		return decider.logged("send queue is full") > 0
	})
}

func TestCommandsAreServedWithinABoundForEachRole(t *testing.T) {
	c := newCluster(t)
	c.bounds.clientsPerRole = 1
	decider := c.start(decider1, anyPort)
	endpoint := decider.Addr().String()
	first, err := DialClient(t.Context(), c.creds(viewer), "h1", endpoint)
	must(t, err)
	if _, err := DialClient(t.Context(), c.creds(viewer), "h1", endpoint); err == nil || !strings.Contains(err.Error(), causeBusy) {
		t.Fatalf("over the bound: %v", err)
	}
	conn, err := DialClient(t.Context(), c.creds(operator), "h1", endpoint)
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	must(t, WriteFrame(conn, []byte("status")))
	for _, want := range []string{"operator", "status"} {
		if got, err := ReadFrame(conn, 100); string(got) != want {
			t.Fatalf("got %q (%v), want %q", got, err, want)
		}
	}
	first.Close()
	await.Until(t, "a slot is free", func() bool {
		again, err := DialClient(t.Context(), c.creds(viewer), "h1", endpoint)
		return err == nil && again.Close() == nil
	})
	decider.Close()
	awaitClosed(t, conn)
}

func TestLargestFramePassesASmallerQueue(t *testing.T) {
	c := newCluster(t)
	c.bounds.queuedBytes = 50
	decider, monitor := c.connected()
	monitor.Send(decider1, make([]byte, 100))
	if got := decider.expect(Received, monitor); len(got) != 100 {
		t.Errorf("got %d bytes", len(got))
	}
}

func TestWrongEndpointInForceFallsBackToTheFiles(t *testing.T) {
	c := newCluster(t)
	right, wrong := c.start(decider1, anyPort), c.start(decider2, anyPort)
	monitor := c.start(monitor1, "")
	monitor.SetFallback(map[apptree.HostName]string{"h1": right.Addr().String()})
	monitor.dial("h1", wrong.Addr().String())
	monitor.expect(Connected, right)
	monitor.awaitLog("cannot connect", causeWrongHost)
}
