package transport

import (
	"crypto/tls"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"coppice/internal/net/keys"
	"coppice/internal/testing/await"
)

func TestStrangersAreRefusedAndTheDaemonCarriesOn(t *testing.T) {
	c, foreign := newCluster(t), newCluster(t)
	showing := func(from *cluster, id keys.Identity) func(*tls.Config) {
		return func(config *tls.Config) { config.Certificates = from.creds(id).ClientConfig(decider1).Certificates }
	}
	for _, stranger := range []struct {
		cause  string
		change func(*tls.Config)
	}{
		{causeNoCertificate, func(config *tls.Config) { config.Certificates = nil }},
		{causeForeign, showing(foreign, monitor1)},
		{causeRejected, func(config *tls.Config) { config.RootCAs = foreign.creds(monitor1).ServerConfig().ClientCAs }},
		{causeRole, showing(c, operator)},
		{causeRole, showing(c, viewer)},
		{causeOwnIdentity, showing(c, decider1)},
		{causeProtocol, func(config *tls.Config) { config.NextProtos = []string{"coppice-link/2"} }},
		{causeProtocol, func(config *tls.Config) { config.NextProtos = nil }},
		{causeNotTLS, func(config *tls.Config) { config.MinVersion, config.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 }},
	} {
		decider, monitor := c.connected()
		config := c.creds(monitor1).ClientConfig(decider1)
		config.NextProtos = []string{linkProtocol}
		stranger.change(config)
		for range 3 {
			raw := connect(t, decider.Addr())
			_ = WriteFrame(tls.Client(raw, config), greeting{boot: 1}.encode())
			awaitClosed(t, raw)
		}
		decider.awaitLog("refused", stranger.cause)
		if decider.logged("refused", stranger.cause) != 1 {
			t.Errorf("not logged once: %v", decider.logs.All())
		}
		monitor.reaches(decider)
	}
}

func TestCommandLearnsWhyItCannotConnect(t *testing.T) {
	c := newCluster(t)
	endpoint := c.start(decider1, anyPort).Addr().String()
	if _, err := DialClient(t.Context(), newCluster(t).creds(operator), "h1", endpoint); err == nil || !strings.Contains(err.Error(), causeForeign) {
		t.Errorf("with another cluster's keys: %v", err)
	}
	if _, err := DialClient(t.Context(), c.creds(operator), "h2", endpoint); err == nil || !strings.Contains(err.Error(), "decider h1 answered") {
		t.Errorf("at another decider's address: %v", err)
	}
}

func TestOversizedFrameAndDropEndOnlyThatConnection(t *testing.T) {
	decider, monitor := newCluster(t).connected()
	for cause, provoke := range map[string]func(){
		causeOversized:          func() { monitor.Send(decider1, make([]byte, 101)) },
		"a monitor cannot vote": func() { decider.Drop(monitor1, "a monitor cannot vote") },
	} {
		provoke()
		for _, kind := range []EventKind{Disconnected, Connected} {
			decider.expect(kind, monitor)
			monitor.expect(kind, decider)
		}
		decider.awaitLog("refused", cause, "monitor h1")
		monitor.reaches(decider)
	}
}

func TestStalledHandshakeIsRefused(t *testing.T) {
	c := newCluster(t)
	c.bounds.handshakeTime = 20 * time.Millisecond
	decider := c.start(decider1, anyPort)
	awaitClosed(t, connect(t, decider.Addr()))
	decider.awaitLog("refused", causeStalled)
}

func TestIdleConnectionsDoNotLockDaemonsOut(t *testing.T) {
	c := newCluster(t)
	c.bounds.handshakeTime, c.bounds.handshakes = time.Hour, 4
	decider := c.start(decider1, anyPort)
	var idle []net.Conn
	for range 10 {
		idle = append(idle, connect(t, decider.Addr()))
	}
	for _, conn := range idle[:6] {
		awaitClosed(t, conn)
	}
	decider.awaitLog("refused", causeCrowded)
	monitor := c.start(monitor1, "")
	monitor.dial("h1", decider.Addr().String())
	decider.expect(Connected, monitor)
}

func TestRefusalsAreCountedInBoundedMemory(t *testing.T) {
	r, now := newRefusals(nil), time.Now()
	for range 3 {
		r.count("a", now)
	}
	if skipped, due := r.count("a", now.Add(refusalInterval)); skipped != 2 || !due {
		t.Errorf("skipped %d, due %v", skipped, due)
	}
	for i := range 3 * maxCauses {
		r.count(strconv.Itoa(i), now)
	}
	if len(r.recent) > maxCauses+1 {
		t.Errorf("%d causes are kept", len(r.recent))
	}
}

func TestLaterReleaseAgreesOnThisVersion(t *testing.T) {
	c := newCluster(t)
	decider := c.start(decider1, anyPort)
	config := c.creds(monitor1).ClientConfig(decider1)
	config.NextProtos = []string{"coppice-link/2", "coppice-link/1"}
	conn := tls.Client(connect(t, decider.Addr()), config)
	if err := WriteFrame(conn, greeting{boot: 1}.encode()); err != nil {
		t.Fatal(err)
	}
	if _, err := readGreeting(conn); err != nil || conn.ConnectionState().NegotiatedProtocol != "coppice-link/1" {
		t.Errorf("agreed on %q, %v", conn.ConnectionState().NegotiatedProtocol, err)
	}
}

func TestDiallingALaterRelease(t *testing.T) {
	c := newCluster(t)
	for want, speaks := range map[string][]string{"": {"coppice-link/2", "coppice-link/1"}, causeProtocol: {"coppice-link/2"}} {
		config := c.creds(decider1).ServerConfig()
		config.NextProtos = speaks
		listener, err := tls.Listen("tcp", anyPort, config)
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
		go func() {
			if conn, err := listener.Accept(); err == nil {
				_ = conn.(*tls.Conn).Handshake() // the dialler's end is what is judged
				conn.Close()
			}
		}()
		conn, err := dialTLS(t.Context(), &addressBook{}, c.creds(monitor1), decider1, listener.Addr().String(), linkProtocol)
		if err == nil {
			conn.Close()
		}
		if (err == nil) != (want == "") || err != nil && causeOf(err) != want {
			t.Errorf("a decider that speaks %v: got %v, want %q", speaks, err, want)
		}
	}
}

func TestDaemonThatIsAlwaysDroppedDoesNotFloodTheLog(t *testing.T) {
	decider, monitor := newCluster(t).connected()
	dropAgain := func() {
		decider.Drop(monitor1, "the definition has no such daemon")
		for _, kind := range []EventKind{Disconnected, Connected} {
			decider.expect(kind, monitor)
			monitor.expect(kind, decider)
		}
	}
	// On a slow machine a connection may last, and then the count begins anew.
	await.Until(t, "a connection is not logged", func() bool {
		before := monitor.logged("disconnected")
		dropAgain()
		return monitor.logged("disconnected") == before
	})
	monitor.awaitLog("connections end at once", "coppice apply")
	await.Until(t, "the one that lasts is logged", func() bool { return monitor.logged("connected", "address") > monitor.logged("disconnected") })
}
