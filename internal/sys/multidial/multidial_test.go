package multidial

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// listen serves on 127.0.0.1 only, so 127.0.0.2 refuses the same port.
func listen(t *testing.T) (live, dead netip.Addr, port string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	_, port, _ = net.SplitHostPort(listener.Addr().String())
	return netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2"), port
}

func TestAFailureStartsTheNextAttemptAtOnce(t *testing.T) {
	live, dead, port := listen(t)
	conn, failures := First(t.Context(), []netip.Addr{dead, live}, port, time.Hour)
	if conn == nil || failures != nil {
		t.Fatalf("got %v", failures)
	}
	conn.Close()
}

func TestEveryFailureIsReturned(t *testing.T) {
	live, dead, port := listen(t)
	if conn, failures := First(t.Context(), []netip.Addr{dead, dead}, port, time.Hour); conn != nil || len(failures) != 2 {
		t.Errorf("got %v and %v", conn, failures)
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if conn, failures := First(ended, []netip.Addr{live}, port, time.Hour); conn != nil || len(failures) != 1 || !errors.Is(failures[0], context.Canceled) {
		t.Errorf("after the context has ended: %v and %v", conn, failures)
	}
}
