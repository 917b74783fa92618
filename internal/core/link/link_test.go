package link

import (
	"slices"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"
)

const resend = 300 * time.Millisecond

type (
	links   = Links[string, int]
	packets = []Packet[string, int]
)

// pair returns the connected ends "a" and "b", with boots 1 and 2.
func pair() (a, b *links) {
	a, b = New[string, int](1, resend), New[string, int](2, resend)
	a.Connected(0, "b", 2)
	b.Connected(0, "a", 1)
	a.Fresh()
	b.Fresh()
	return a, b
}

func deliver(to *links, from string, sent packets) (got []int) {
	for _, p := range sent {
		if m, ok := to.Receive(0, from, p.Frame); ok {
			got = append(got, m)
		}
	}
	return got
}

func want[T comparable](t *testing.T, what string, got []T, expected ...T) {
	t.Helper()
	if !slices.Equal(got, expected) {
		t.Fatalf("%s: got %v, want %v", what, got, expected)
	}
}

func TestMend4ManyMessagesAreInFlightUnderOneAck(t *testing.T) {
	a, b := pair()
	for m := range 3 {
		a.Send(0, "b", m)
	}
	want(t, "before any ack", deliver(b, "a", a.Packets()), 0, 1, 2)
	b.Hint("a", 9)
	deliver(a, "b", b.Packets())
	if _, waiting := a.Deadline(); waiting {
		t.Fatal("one ack did not cover all three")
	}
}

func TestMend4LateAckDoesNotMoveBack(t *testing.T) {
	a, b := pair()
	var acks packets
	for m := range 2 {
		a.Send(0, "b", m)
		deliver(b, "a", a.Packets())
		b.Hint("a", 9)
		acks = append(acks, b.Packets()...)
	}
	slices.Reverse(acks)
	deliver(a, "b", acks)
	a.Send(0, "b", 2)
	want(t, "after the late ack", deliver(b, "a", a.Packets()), 2)
}

func TestMend4EitherEndMayRestart(t *testing.T) {
	a, b := pair()
	a.Send(0, "b", 1)
	b.Send(0, "a", 2)
	toOldB, fromOldB := a.Packets(), b.Packets()

	b = New[string, int](3, resend)
	b.Connected(0, "a", 1)
	a.Connected(0, "b", 3)
	want(t, "fresh", a.Fresh(), "b")
	want(t, "meant for the old run", deliver(b, "a", toOldB))
	want(t, "sent by the old run", deliver(a, "b", fromOldB))
	a.Send(0, "b", 3)
	b.Send(0, "a", 4)
	want(t, "to the new run", deliver(b, "a", a.Packets()), 3)
	want(t, "from the new run", deliver(a, "b", b.Packets()), 4)
}

func TestMend4PeerAwayTooLongCatchesUpFromState(t *testing.T) {
	a, b := pair()
	a.Disconnected("b")
	for m := range Window + 5 {
		a.Send(0, "b", m)
	}
	want(t, "fresh while away", a.Fresh())
	a.Connected(0, "b", 2)
	want(t, "fresh", a.Fresh(), "b")
	a.Send(0, "b", -1)
	want(t, "the state alone", deliver(b, "a", a.Packets()), -1)
}

func TestReconnectingResendsAWholeWindow(t *testing.T) {
	a, b := pair()
	a.Disconnected("b")
	var sent []int
	for m := range Window {
		a.Send(0, "b", m)
		a.Hint("b", -1)
		sent = append(sent, m)
	}
	if _, due := a.Deadline(); due || len(a.Packets()) > 0 || a.IsConnected("b") {
		t.Fatal("the link is busy without a connection")
	}
	a.Connected(0, "b", 2)
	want(t, "fresh", a.Fresh())
	want(t, "resent", deliver(b, "a", a.Packets()), sent...)
}

func TestHintsKeepTheirPlace(t *testing.T) {
	a, b := pair()
	a.Send(0, "b", 1)
	a.Hint("b", 2)
	a.Hint("b", 3)
	sent := a.Packets()
	want(t, "before the numbered message", deliver(b, "a", sent[1:]))
	want(t, "late and repeated", deliver(b, "a", packets{sent[0], sent[2], sent[1], sent[2]}), 1, 3)
}

func TestBareAcksAreRare(t *testing.T) {
	a, b := pair()
	acks := 0
	var all packets
	for m := range 2 * ackEvery {
		a.Send(0, "b", m)
		all = append(all, a.Packets()...)
		deliver(b, "a", all[m:])
		acks += len(b.Packets())
	}
	deliver(b, "a", all)
	want(t, "acks for new messages, and for their repeats", []int{acks, len(b.Packets())}, 2, 1)
}

func TestResendingBacksOff(t *testing.T) {
	a, _ := pair()
	a.Send(0, "b", 1)
	a.Packets()
	var times []time.Duration
	for range 5 {
		at, _ := a.Deadline()
		a.Tick(at - 1)
		early := len(a.Packets())
		a.Tick(at)
		want(t, "frames before and at the deadline", []int{early, len(a.Packets())}, 0, 1)
		times = append(times, at/resend)
	}
	want(t, "times", times, 1, 3, 7, 15, 23)
}

func TestUnknownPeersGetNothingAndFreshIsSorted(t *testing.T) {
	l := New[string, int](1, resend)
	l.Send(0, "c", 1)
	l.Hint("c", 1)
	for _, peer := range []string{"c", "a", "b"} {
		l.Connected(0, peer, 2)
	}
	want(t, "fresh", l.Fresh(), "a", "b", "c")
	want(t, "drained", l.Fresh())
	want(t, "packets", l.Packets())
}

func TestARunThatComesBackBeginsAnewBothWays(t *testing.T) {
	for name, lose := range map[string]func(*links){
		"forgotten":        func(a *links) { a.Forget("b") },
		"another run seen": func(a *links) { a.Connected(0, "b", 7) },
	} {
		t.Run(name, func(t *testing.T) {
			a, b := pair()
			b.Send(0, "a", 1)
			deliver(a, "b", b.Packets())
			a.Send(0, "b", 2)
			deliver(b, "a", a.Packets())

			lose(a)
			a.Connected(0, "b", 2)
			b.Hint("a", 3)
			deliver(a, "b", b.Packets())
			deliver(b, "a", a.Packets())
			want(t, "fresh", append(a.Fresh(), b.Fresh()...), "b", "a")
			a.Send(0, "b", 4)
			b.Send(0, "a", 5)
			want(t, "to b", deliver(b, "a", a.Packets()), 4)
			want(t, "to a", deliver(a, "b", b.Packets()), 5)
		})
	}
}

func TestZeroMessageSurvivesEncoding(t *testing.T) {
	a, b := pair()
	a.Send(0, "b", 0)
	data, err := cbor.Marshal(a.Packets()[0].Frame)
	if err != nil {
		t.Fatal(err)
	}
	var frame Frame[int]
	if err := cbor.Unmarshal(data, &frame); err != nil {
		t.Fatal(err)
	}
	want(t, "decoded", deliver(b, "a", packets{{Frame: frame}}), 0)
}
