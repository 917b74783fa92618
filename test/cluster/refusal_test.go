package cluster

import (
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/internal/net/keys"
	"coppice/internal/net/transport"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/recovery"
)

// strangerProgram is the argument with which the test binary acts as a stranger.
const strangerProgram = "stranger"

// violation is what a stranger does wrong.
type violation string

const (
	noCertificate      violation = "no certificate"
	foreignCertificate violation = "foreign certificate"
	vote               violation = "vote"
	order              violation = "order"
	impersonate        violation = "impersonate"
	garble             violation = "garble"
	oversize           violation = "oversize"
)

func TestRefusals(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(4)+movableAndPinned)
	// The stranger has the keys of h4's monitor, which would take the connection back.
	c.Must(c.H(4).EndDaemon(monitor, syscall.SIGTERM))
	_, err := keys.Ensure(c.Files.Path("foreign"), c.Definition.Cluster.Name, c.Definition.HostOrder, c.Definition.Cluster.Deciders)
	c.Must(err)
	self, err := os.Executable()
	c.Must(err)

	pid, mark := c.H(1).PID(decider), apptrace.Now()
	for kind, logged := range map[violation]string{
		noCertificate:      "no certificate",
		foreignCertificate: "foreign certificate",
		vote:               "may not vote",
		order:              "may not give orders",
		impersonate:        "may speak only for its own host",
		garble:             "a malformed message",
		oversize:           "oversized frame",
	} {
		c.Run(c.H(4), self, strangerProgram, string(kind), c.Definition.Hosts["h1"].Endpoint(), c.Files.Path("."))
		c.Daemons.AwaitLog(c.H(1), logged)
	}
	c.Apps.Undisturbed(mark, c.Lease()/4)
	if status, err := c.H(1).Status(decider); err != nil || !status.Quorum || c.H(1).PID(decider) != pid {
		t.Errorf("the decider has not carried on: %+v, %v", status, err)
	}
}

// stranger poses as the monitor of h4, and breaks the protocol towards the decider of h1.
// It returns nil once the decider has hung up.
func stranger(args []string) error {
	kind, endpoint, dir := violation(args[0]), args[1], args[2]
	config, err := strangerConfig(kind, dir)
	if err != nil {
		return err
	}
	raw, err := net.DialTimeout("tcp", endpoint, await.Limit)
	if err != nil {
		return err
	}
	conn := tls.Client(raw, config)
	if err := conn.SetDeadline(time.Now().Add(await.Limit / 2)); err != nil {
		return err
	}
	const greetingSize = 16
	greeting := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, 1), 0)
	if err = transport.WriteFrame(conn, greeting); err == nil {
		_, err = transport.ReadFrame(conn, greetingSize)
	}
	if certified := kind != noCertificate && kind != foreignCertificate; certified != (err == nil) {
		return errors.Join(fmt.Errorf("greeted: %t, want %t", err == nil, certified), err)
	} else if !certified {
		return nil
	}
	if err := send(kind, conn); err != nil {
		return err
	}
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		return errors.New("the decider has not hung up")
	}
	return nil
}

func strangerConfig(kind violation, dir string) (*tls.Config, error) {
	load := func(folder string) (*tls.Config, error) {
		creds, err := keys.Load(filepath.Join(dir, folder), keys.Identity{Role: keys.Monitor, Host: "h4"})
		if err != nil {
			return nil, err
		}
		return creds.ClientConfig(keys.Identity{Role: keys.Decider, Host: "h1"}), nil
	}
	config, err := load("keys")
	if err != nil {
		return nil, err
	}
	config.NextProtos = []string{"coppice-link/1"}
	present := func(cert tls.Certificate) {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &cert, nil }
	}
	switch kind {
	case noCertificate:
		present(tls.Certificate{})
	case foreignCertificate:
		base := filepath.Join(dir, "foreign", "h4", "monitor")
		cert, err := tls.LoadX509KeyPair(base+".pem", base+".key")
		present(cert)
		return config, err
	}
	return config, nil
}

func send(kind violation, conn io.Writer) error {
	var message wire.Message
	switch kind {
	case oversize:
		return binary.Write(conn, binary.BigEndian, uint32(wire.MonitorLimit+1))
	case garble:
		return transport.WriteFrame(conn, []byte("not a message"))
	case vote:
		message.Consensus = &fscons.Message{}
	case order:
		message.Command = &recovery.Command{ID: "forged", Verb: recovery.Stop, Name: "pinned"}
	case impersonate:
		message.Report = &wire.Report{Host: apptree.HostName("h1"), Whole: true}
	}
	return transport.WriteFrame(conn, wire.Encode(link.Frame[wire.Message]{Message: &message}))
}
