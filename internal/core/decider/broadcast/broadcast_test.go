package broadcast_test

import (
	"fmt"
	"strings"
	"testing"

	"coppice/internal/core/decider/broadcast"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
)

var h1 = wire.DeciderOn("h1")

func newSender(t *testing.T) (*testdecider.Parts, *broadcast.Sender) {
	p := testdecider.Founded(t)
	s := broadcast.NewSender(p.Cluster, p.Links, p.Peers, p.Voters, p.Rows)
	s.Send(p.Voters.OwnView(), false)
	p.Sent(h1)
	return p, s
}

// send names the messages that h1 gets.
func send(p *testdecider.Parts, s *broadcast.Sender, view *wire.View, beat bool) string {
	s.Send(view, beat)
	var kinds []string
	for _, m := range p.Sent(h1) {
		switch {
		case m.View != nil:
			kinds = append(kinds, "view")
		case m.Relayed != nil:
			kinds = append(kinds, fmt.Sprint(len(m.Relayed), " rows"))
		default:
			kinds = append(kinds, "heartbeat")
		}
	}
	return strings.Join(kinds, ", ")
}

func TestReportsWaitForABeatOrAViewUnlessSomebodyLacksThem(t *testing.T) {
	p, s := newSender(t)
	s.Add(p.Report("h4", nil))
	testdecider.Want(t, "between beats", send(p, s, s.LastView(), false), "")
	testdecider.Want(t, "at a beat", send(p, s, s.LastView(), true), "1 rows, heartbeat")
	s.Add(p.Report("h4", nil))
	testdecider.Want(t, "with a new view", send(p, s, &wire.View{}, false), "1 rows, view")
	p.Suspect("h4")
	s.Add(p.Report("h3", nil))
	s.Add(p.Report("h4", nil))
	testdecider.Want(t, "of a host that another does not hear", send(p, s, s.LastView(), false), "1 rows")
}

func TestDeciderThatMissedReportsGetsAllOnceItIsAdmitted(t *testing.T) {
	p, s := newSender(t)
	p.Report("h3", nil)
	p.Hear("h1", func(v *wire.View) { v.Store = "new" })
	s.Add(p.Report("h4", nil))
	testdecider.Want(t, "on an unknown store", send(p, s, s.LastView(), true), "heartbeat")
	p.Hear("h1", nil)
	testdecider.Want(t, "admitted", send(p, s, s.LastView(), false), "2 rows")
	p.Links.Connected(p.Clock.Now(), h1, 2)
	testdecider.Want(t, "on a new stream", send(p, s, s.LastView(), false), "view, 2 rows")
	p.Links.Connected(p.Clock.Now(), h1, 3)
	testdecider.Want(t, "whom the other parts must tell again", fmt.Sprint(s.Send(s.LastView(), false)), "[decider h1] [h1]")
}
