// Package link turns connections that lose, repeat and reorder frames into
// streams that deliver each message once and in order: the reliable links of
// chapter 5, with the window, cumulative acknowledgements and boot numbers of
// mend 4. It does no I/O and reads no clock.
//
// A stream ends when either end restarts or the peer falls a whole window
// behind. What it had not delivered is then lost, and Fresh tells the caller to
// send its whole state instead.
//
// The cores of monitor and decider call it. Their shells carry the frames.
package link

import (
	"cmp"
	"slices"
	"time"

	"coppice/internal/sys/backoff"
)

const (
	// Window is how many messages to one peer may await acknowledgement. A
	// caller's whole state must fit in fewer.
	Window = 1024
	// ackEvery is how many deliveries may go unacknowledged before a frame is sent
	// only to acknowledge them.
	ackEvery = Window / 16
	// maxBackoff bounds the pause between resends, in multiples of the first.
	maxBackoff = 8
)

// Links holds one daemon's links to all its peers. It is not safe for
// concurrent use. A message must not be changed once it has been sent.
type Links[P cmp.Ordered, M any] struct {
	boot    Boot
	resend  backoff.Doubling
	streams uint64
	peers   map[P]*end[P, M]
	ordered []*end[P, M]
	packets []Packet[P, M]
}

// end is this side of the link to one run of one peer.
type end[P cmp.Ordered, M any] struct {
	peer      P
	boot      Boot
	connected bool
	forgotten bool
	out       outgoing[M]
	in        incoming
}

type outgoing[M any] struct {
	// stream is zero while there is none; the next connection begins one.
	stream   uint64
	fresh    bool
	acked    uint64
	unacked  []M
	hints    uint64
	pause    time.Duration
	resendAt time.Duration
}

func (o *outgoing[M]) last() uint64 { return o.acked + uint64(len(o.unacked)) }

func (o *outgoing[M]) wait(now, pause time.Duration) { o.pause, o.resendAt = pause, now+pause }

type incoming struct {
	stream    uint64
	lost      bool
	delivered uint64
	hint      uint64
	// acked is the last acknowledgement sent.
	acked  uint64
	ackDue bool
}

// New returns the links of the run boot. A message is first sent again when it
// has gone unacknowledged for resend; both ends should send a hint three times
// as often, to carry the acknowledgements.
func New[P cmp.Ordered, M any](boot Boot, resend time.Duration) *Links[P, M] {
	resend = max(resend, time.Millisecond)
	return &Links[P, M]{boot: boot, resend: backoff.Doubling{First: resend, Max: maxBackoff * resend}, peers: map[P]*end[P, M]{}}
}

// Connected notes that a connection to that run of peer came up, and resends
// what is unacknowledged. Frames of any other run are dropped from now on.
func (l *Links[P, M]) Connected(now time.Duration, peer P, boot Boot) {
	e := l.peers[peer]
	if e == nil {
		e = &end[P, M]{peer: peer, boot: boot}
		l.peers[peer] = e
		at, _ := slices.BinarySearchFunc(l.ordered, peer, func(e *end[P, M], p P) int { return cmp.Compare(e.peer, p) })
		l.ordered = slices.Insert(l.ordered, at, e)
	}
	if e.boot != boot {
		*e = end[P, M]{peer: peer, boot: boot}
	}
	e.connected, e.forgotten = true, false
	if e.out.stream == 0 {
		l.beginAnew(e)
	}
	e.in.ackDue = e.in.ackDue || e.in.lost
	l.sendAgain(now, e, l.resend.First)
}

// Disconnected notes that the connection is gone. Messages queue until the next.
func (l *Links[P, M]) Disconnected(peer P) {
	if e := l.peers[peer]; e != nil {
		e.connected = false
	}
}

// IsConnected reports whether a connection to peer is up.
func (l *Links[P, M]) IsConnected(peer P) bool {
	e := l.peers[peer]
	return e != nil && e.connected
}

// Forget drops what is queued for peer and treats it as never connected. If the
// same run connects again, the streams of both directions begin anew.
func (l *Links[P, M]) Forget(peer P) {
	if e := l.peers[peer]; e != nil {
		// Keep the incoming stream's number. Otherwise a late copy of one of its frames
		// would look like a new stream, and be delivered a second time.
		*e = end[P, M]{peer: peer, boot: e.boot, forgotten: true, in: incoming{stream: e.in.stream, lost: e.in.stream != 0}}
		l.packets = slices.DeleteFunc(l.packets, func(p Packet[P, M]) bool { return p.To == peer })
	}
}

// Send delivers m once and in order, unless the stream ends first. It drops m
// if the peer was never connected, or is away and a whole window behind.
func (l *Links[P, M]) Send(now time.Duration, peer P, m M) {
	e := l.peers[peer]
	if e == nil {
		return
	}
	if len(e.out.unacked) == Window {
		l.beginAnew(e)
	}
	if e.out.stream == 0 {
		return
	}
	if len(e.out.unacked) == 0 {
		e.out.wait(now, l.resend.First)
	}
	e.out.unacked = append(e.out.unacked, m)
	if e.connected {
		l.emit(e, e.out.last(), 0, &m)
	}
}

// Hint sends m without queueing or resending it. It is delivered at most once,
// never after a later hint, and only after all that Send was given before it.
func (l *Links[P, M]) Hint(peer P, m M) {
	if e := l.peers[peer]; e != nil && e.connected {
		e.out.hints++
		l.emit(e, e.out.last(), e.out.hints, &m)
	}
}

// Receive takes a frame from peer, and returns its message if that is to be delivered.
func (l *Links[P, M]) Receive(now time.Duration, peer P, f Frame[M]) (m M, ok bool) {
	e := l.peers[peer]
	if e == nil || e.forgotten || f.From != e.boot || f.To != l.boot || f.Stream == 0 {
		return m, false
	}
	l.takeAck(now, e, f)
	if !e.in.follows(f.Stream, f.Floor) || f.Message == nil || !e.in.admits(f.Number, f.Hint) {
		return m, false
	}
	return *f.Message, true
}

func (l *Links[P, M]) takeAck(now time.Duration, e *end[P, M], f Frame[M]) {
	out := &e.out
	switch {
	case out.stream == 0 || f.AckStream != out.stream:
	case f.Lost:
		l.beginAnew(e)
	case f.Ack > out.acked && f.Ack <= out.last():
		done := f.Ack - out.acked
		clear(out.unacked[:done])
		out.unacked, out.acked = out.unacked[done:], f.Ack
		out.wait(now, l.resend.First)
	}
}

// follows moves on to stream if it is newer, and reports whether its frames can be used.
func (in *incoming) follows(stream, floor uint64) bool {
	if stream < in.stream {
		return false
	}
	if stream > in.stream {
		*in = incoming{stream: stream}
	}
	// The sender has dropped messages that are not counted as delivered here. That
	// happens when another run of the peer has been connected in between.
	if floor > in.delivered {
		in.lost = true
	}
	in.ackDue = in.ackDue || in.lost
	return !in.lost
}

// admits reports whether a message is to be delivered, and counts it if so.
func (in *incoming) admits(number, hint uint64) bool {
	switch {
	case hint != 0:
		if hint <= in.hint || number > in.delivered {
			return false
		}
		in.hint = hint
		return true
	case number == in.delivered+1:
		in.delivered = number
		in.ackDue = in.ackDue || in.delivered-in.acked >= ackEvery
		return true
	case number <= in.delivered:
		in.ackDue = true
	}
	return false
}

// Fresh returns, once each and in order, the connected peers to which a new stream has begun.
// The caller must send each of them its whole state.
func (l *Links[P, M]) Fresh() []P {
	var fresh []P
	for _, e := range l.ordered {
		if e.connected && e.out.fresh {
			e.out.fresh = false
			fresh = append(fresh, e.peer)
		}
	}
	return fresh
}

// Tick resends what has waited too long for its acknowledgement.
func (l *Links[P, M]) Tick(now time.Duration) {
	for _, e := range l.ordered {
		if e.awaitsAck() && now >= e.out.resendAt {
			l.sendAgain(now, e, l.resend.Next(e.out.pause))
		}
	}
}

// Deadline returns when Tick next has something to do, if ever.
func (l *Links[P, M]) Deadline() (at time.Duration, ok bool) {
	for _, e := range l.ordered {
		if e.awaitsAck() && (!ok || e.out.resendAt < at) {
			at, ok = e.out.resendAt, true
		}
	}
	return at, ok
}

// Packets takes the frames to send.
func (l *Links[P, M]) Packets() []Packet[P, M] {
	for _, e := range l.ordered {
		if e.connected && e.in.ackDue {
			l.emit(e, e.out.last(), 0, nil)
		}
	}
	packets := l.packets
	l.packets = nil
	return packets
}

func (e *end[P, M]) awaitsAck() bool { return e.connected && len(e.out.unacked) > 0 }

// beginAnew ends the outgoing stream, and begins another if the peer is connected.
func (l *Links[P, M]) beginAnew(e *end[P, M]) {
	e.out = outgoing[M]{}
	if e.connected {
		l.streams++
		e.out.stream, e.out.fresh = l.streams, true
	}
}

func (l *Links[P, M]) sendAgain(now time.Duration, e *end[P, M], pause time.Duration) {
	for i, m := range e.out.unacked {
		l.emit(e, e.out.acked+uint64(i)+1, 0, &m)
	}
	e.out.wait(now, pause)
}

func (l *Links[P, M]) emit(e *end[P, M], number, hint uint64, m *M) {
	e.in.acked, e.in.ackDue = e.in.delivered, false
	l.packets = append(l.packets, Packet[P, M]{To: e.peer, Frame: Frame[M]{
		From: l.boot, To: e.boot,
		Stream: e.out.stream, Number: number, Hint: hint, Floor: e.out.acked,
		AckStream: e.in.stream, Ack: e.in.delivered, Lost: e.in.lost,
		Message: m,
	}})
}
