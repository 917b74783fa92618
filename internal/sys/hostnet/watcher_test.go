package hostnet

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/testing/await"
	"coppice/internal/testing/testhost"
)

// TestMain lets the tests run a Watcher inside a test host. It prints each lack of
// the need in its arguments.
func TestMain(m *testing.M) {
	if len(os.Args) != 4 || os.Args[1] != "watch" {
		m.Run()
		return
	}
	need := Need{Interface: os.Args[2]}
	if os.Args[3] != "" {
		need.Address = prefix(os.Args[3])
	}
	w := NewWatcher(zap.NewNop())
	go w.Run(context.Background())
	w.Follow(Needs{"p": need})
	for lacks := range w.Lacks() {
		fmt.Printf("[%s]\n", lacks["p"].Running)
	}
	syscall.Exit(1)
}

// watchOn returns a function that runs a script, and waits until the watcher's last word is that lack.
func watchOn(t *testing.T, setUp, iface, address string) func(script, lack string) {
	t.Parallel()
	log := filepath.Join(t.TempDir(), "log")
	host := testhost.New(t).Add("a")
	self, _ := os.Executable()
	host.MustRun("sh", "-ec", "ip link add near up type veth peer name far; ip link set far up;"+setUp)
	host.Start(log, self, "watch", iface, address)
	return func(script, lack string) {
		t.Helper()
		host.MustRun("sh", "-ec", script)
		err := await.Poll(func() error {
			if said, _ := os.ReadFile(log); !strings.HasSuffix(string(said), "["+lack+"]\n") {
				return fmt.Errorf("after %q the watcher has said %q, want %q last", script, said, lack)
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestAWatcherFollowsAnInterfaceByItsName(t *testing.T) {
	after := watchOn(t, "", "near", "")
	after("", "")
	after("ip link set far down", "interface near has no carrier")
	after("ip link set near down", "interface near is down")
	after("ip link set near name other", "interface near is missing")
	after("ip link add near up type veth peer name far2; ip link set far2 up", "")
}

func TestAWatcherTakesLoopbackForConnected(t *testing.T) {
	after := watchOn(t, "", "", "127.0.0.50/8")
	after("", "")
	after("ip link set lo down", "interface lo is down")
}

func TestAWatcherSeesThroughStackedInterfaces(t *testing.T) {
	after := watchOn(t, "ip link add br0 up type bridge; ip link set near master br0; ip link add link br0 name top up type macvlan", "top", "")
	after("", "")
	after("ip link set far down", "interface top has no carrier")
	after("ip link set far up", "")
}

func TestAWatcherSeesSubnetsComeAndGo(t *testing.T) {
	after := watchOn(t, "", "", "2001:db8:7::50/64")
	after("", "no interface is on the subnet of 2001:db8:7::50/64")
	after("ip address add 2001:db8:7::1/64 dev near", "")
	after("ip address add 2001:db8:7::50/64 dev near", "2001:db8:7::50 is already an address of this host")
}

func TestAWatcherSeesIPv6TurnedOff(t *testing.T) {
	after := watchOn(t, "", "near", "2001:db8:7::50/64")
	after("", "")
	after("echo 1 > /proc/sys/net/ipv6/conf/near/disable_ipv6", "interface near has IPv6 turned off")
}

func TestATrackerHoldsNothingWithoutNeeds(t *testing.T) {
	s := tracker{needs: Needs{"p": {Interface: "lo"}}}
	if err := s.update(); err != nil || s.kernel == nil || s.nextPoll() == nil {
		t.Fatalf("with a need: %v, %+v", err, s)
	}
	s.needs = nil
	if err := s.update(); err != nil || s.kernel != nil || s.nextPoll() != nil {
		t.Errorf("without: %v, %+v", err, s)
	}
}

func TestAFailedLookIsNoLack(t *testing.T) {
	s := tracker{needs: Needs{"known": {Interface: "absent"}}}
	defer s.close()
	if err := s.update(); err != nil {
		t.Fatal(err)
	}
	s.kernel.queries.Close()
	s.needs["new"], s.view = Need{Interface: "absent-too"}, nil
	if err := s.update(); err == nil {
		t.Fatal("a closed socket has answered")
	}
	if got := fmt.Sprint(s.lacks().Given(func(apptree.Name) bool { return true })); got != "map[known:interface absent is missing]" {
		t.Errorf("the lacks are %s", got)
	}
}
