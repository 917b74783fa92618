package transport

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"coppice/internal/net/keys"
	"coppice/internal/testing/await"
)

func TestBusiestAddressLosesItsOldestHandshake(t *testing.T) {
	from := func(address string) *handshake { return &handshake{source: netip.MustParseAddr(address)} }
	pending := pendingHandshakes{limit: 3}
	daemon, first, second := from("192.0.2.1"), from("192.0.2.2"), from("192.0.2.2")
	for _, h := range []*handshake{daemon, first, second} {
		if pending.add(h) != nil {
			t.Fatal("a handshake was displaced while there was room")
		}
	}
	if pending.add(from("192.0.2.3")) != first {
		t.Error("the oldest of the busiest address was not the one displaced")
	}
	pending.remove(first) // as its goroutine does, on finding it closed
	if pending.add(from("192.0.2.4")) != daemon {
		t.Error("among equals, the oldest was not the one displaced")
	}
	if pending.remove(second); pending.add(from("192.0.2.5")) != nil {
		t.Error("a finished handshake left no room")
	}
}

func TestEachRoleHasItsOwnCommandSlots(t *testing.T) {
	slots := commandSlots{perRole: 1}
	if !slots.take(keys.Viewer) || slots.take(keys.Viewer) || !slots.take(keys.Operator) {
		t.Fatal("each role should get exactly one slot")
	}
	if slots.release(keys.Viewer); !slots.take(keys.Viewer) || slots.take(keys.Operator) {
		t.Error("a release should free a slot of that role only")
	}
}

// greeted returns a connection without a socket, which is enough for a peerTable.
func greeted(t *testing.T, who keys.Identity, theirs greeting) *connection {
	c := &connection{who: who, boot: theirs.boot, serial: theirs.serial, queueLimit: func() int { return 100 }}
	c.ctx, c.close = context.WithCancelCause(t.Context())
	return c
}

func TestBothEndsKeepTheSameConnectionInAnyOrder(t *testing.T) {
	for _, order := range [][2]int{{0, 1}, {1, 0}} {
		leader, follower := newPeerTable(decider1, 1), newPeerTable(decider2, 2)
		var atLeader, atFollower [2]*connection
		for i := range atLeader {
			atLeader[i] = greeted(t, decider2, greeting{boot: 2})
			leader.install(atLeader[i])
			sent, err := readGreeting(bytes.NewReader(atLeader[i].queued))
			must(t, err)
			atFollower[i] = greeted(t, decider1, sent)
		}
		for _, i := range order {
			follower.install(atFollower[i])
		}
		leader.uninstall(atLeader[0])
		if leader.connectionTo(decider2) != atLeader[1] || follower.connectionTo(decider1) != atFollower[1] || atLeader[0].ctx.Err() == nil {
			t.Errorf("in the order %v, the second connection is not the only one left", order)
		}
	}
}

func TestRestartedPeerReplacesAHigherNumber(t *testing.T) {
	table := newPeerTable(decider2, 2)
	table.install(greeted(t, decider1, greeting{boot: 1, serial: 9}))
	installed, restarted := table.watch(decider1), greeted(t, decider1, greeting{boot: 7, serial: 1})
	if table.install(restarted); table.connectionTo(decider1) != restarted || len(installed) != 1 {
		t.Fatal("the new connection was not installed and announced")
	}
	if restarted.close(nil); table.connectionTo(decider1) != nil {
		t.Error("a closed connection is still offered")
	}
}

func TestClosedMeshStartsNoDialer(t *testing.T) {
	monitor := newCluster(t).start(monitor1, "")
	monitor.Close()
	if monitor.dial("h1", listen(t).Addr().String()); len(monitor.dialers.byHost) != 0 {
		t.Error("a dialer was started")
	}
}

func TestLastGoodAddressOutlastsTheNameServer(t *testing.T) {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	listener, earlier := listen(t), Addresses{"h1.example": {netip.MustParseAddr("127.0.0.1")}}
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	book := &addressBook{ctx: t.Context(), running: &running, changed: func() {}, earlier: earlier,
		lookUp: func(context.Context, string) ([]netip.Addr, error) { return nil, &net.DNSError{IsNotFound: true} }}
	book.follow([]string{"h1.example:" + port}, []string{"fallback.example:" + port})
	await.Until(t, "the lookup has failed", func() bool { return book.trouble() != "" })
	conn, err := book.dial(t.Context(), "h1.example:"+port)
	must(t, err)
	conn.Close()
	if trouble := book.trouble(); !strings.Contains(trouble, "last good address is used") || strings.Contains(trouble, "fallback") || !book.addresses().Equal(earlier) {
		t.Errorf("got %q and %v", trouble, book.addresses())
	}
}
