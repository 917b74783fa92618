package link

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// note is a message that says where it belongs. An era begins with each Fresh.
type note struct {
	from, to Boot
	era      int
	// count is how many numbered notes of the era have been sent, this one included.
	count int
	hint  int
}

type node struct {
	links    *Links[int, note]
	peerBoot Boot
	sent     note
	heard    note
	inbox    []Frame[note]
}

type world struct {
	t      *testing.T
	seed   uint64
	random *rand.Rand
	now    time.Duration
	nodes  [2]*node
	serial int
}

func (w *world) next() int { w.serial++; return w.serial }

func (w *world) restart(i int) {
	fresh := &node{links: New[int, note](Boot(w.random.Uint64()), resend)}
	if old := w.nodes[i]; old != nil {
		fresh.inbox = old.inbox
	}
	w.nodes[i] = fresh
}

func (w *world) connect(i int) {
	n := w.nodes[i]
	n.peerBoot = w.nodes[1-i].links.boot
	n.links.Connected(w.now, 1-i, n.peerBoot)
	w.flush(i)
}

func (w *world) send(i int) {
	n := w.nodes[i]
	n.sent.count++
	n.links.Send(w.now, 1-i, n.sent)
	w.answerFresh(i)
}

func (w *world) hint(i int) {
	m := w.nodes[i].sent
	m.hint = w.next()
	w.nodes[i].links.Hint(1-i, m)
}

func (w *world) answerFresh(i int) {
	if n := w.nodes[i]; len(n.links.Fresh()) > 0 {
		n.sent = note{from: n.links.boot, to: n.peerBoot, era: w.next()}
		w.send(i)
	}
}

func (w *world) flush(i int) {
	w.answerFresh(i)
	for _, p := range w.nodes[i].links.Packets() {
		w.nodes[p.To].inbox = append(w.nodes[p.To].inbox, p.Frame)
	}
}

func (w *world) receive(i int, f Frame[note]) {
	n := w.nodes[i]
	m, ok := n.links.Receive(w.now, 1-i, f)
	if !ok {
		return
	}
	last := n.heard
	var fine bool
	switch {
	case m.from != n.peerBoot || m.to != n.links.boot:
	case m.hint != 0:
		fine = m.era == last.era && m.count <= last.count && m.hint > last.hint
		n.heard.hint = m.hint
	case f.Number == 1 && m.count > Window:
		// The message that overflowed the window leads the new stream.
		fine = m.era > last.era || m.era == last.era && m.count > last.count
	default:
		fine = m.era == last.era && m.count == last.count+1 || m.era > last.era && m.count == 1
		n.heard, n.heard.hint = m, last.hint
	}
	if !fine {
		w.t.Fatalf("seed %d: got %+v after %+v", w.seed, m, last)
	}
}

func (w *world) step() {
	i := w.random.IntN(2)
	n := w.nodes[i]
	switch roll := w.random.IntN(1000); {
	case roll < 2:
		w.restart(i)
	case roll < 4:
		n.links.Forget(1 - i)
	case roll < 5 && w.seed%8 == 0:
		for range Window + 1 {
			w.send(i)
		}
	case roll < 15:
		n.links.Disconnected(1 - i)
	case roll < 50:
		w.connect(i)
	case roll < 150:
		w.send(i)
	case roll < 220:
		w.hint(i)
	case roll < 260:
		w.now += resend / 2
		n.links.Tick(w.now)
	case len(n.inbox) > 0:
		at := w.random.IntN(min(len(n.inbox), 1<<w.random.IntN(6)))
		if w.random.IntN(5) > 0 {
			w.receive(i, n.inbox[at])
		}
		if w.random.IntN(5) > 0 {
			n.inbox = slices.Delete(n.inbox, at, at+1)
		}
	}
	w.flush(i)
}

func (w *world) heal() {
	w.connect(0)
	w.connect(1)
	for range 6 {
		w.now += maxBackoff * resend
		for i, n := range w.nodes {
			for _, f := range n.inbox {
				w.receive(i, f)
				w.answerFresh(i)
			}
			n.inbox = nil
			n.links.Tick(w.now)
			w.hint(i)
			w.flush(i)
		}
	}
}

func TestOnceAndInOrderUnderLossRepeatsReorderingAndRestarts(t *testing.T) {
	for seed := range uint64(200) {
		w := &world{t: t, seed: seed, random: rand.New(rand.NewPCG(seed, 5))}
		w.restart(0)
		w.restart(1)
		for range 1500 {
			w.step()
		}
		w.heal()
		for i, n := range w.nodes {
			heard := w.nodes[1-i].heard
			_, waiting := n.links.Deadline()
			if waiting || heard.era != n.sent.era || heard.count != n.sent.count || heard.hint == 0 {
				t.Fatalf("seed %d: after healing, sent %+v, heard %+v, waiting %v", seed, n.sent, heard, waiting)
			}
		}
	}
}
