package recovery_test

import (
	"context"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/internal/cli/show"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/internal/observe/plan"
	"coppice/internal/observe/why"
	"coppice/recovery"
)

// firstWall is local, so that transcripts are the same in every time zone.
var firstWall = time.Date(2030, time.January, 15, 3, 0, 0, 0, time.Local)

func (s *script) seat() {
	seat, ok := s.planner.NextSeat()
	if !ok {
		s.say("no seat is due")
		return
	}
	s.apply(recovery.Entry{Seat: &seat})
}

// why explains from a snapshot, as a restarted decider would.
func (s *script) why(name string) {
	restored := must(recovery.Restore(must(wire.Decode[*recovery.State](wire.Encode(s.planner.State())))))
	answer, err := why.Explain(restored, name)
	if err != nil {
		s.say("refused: %v", err)
		return
	}
	for line := range strings.Lines(show.Style{}.Why(answer, firstWall.Add(s.now))) {
		if line != "\n" {
			s.say(": %s", strings.TrimSuffix(line, "\n"))
		}
	}
}

// explain requires that plan and why can make sense of any state.
func (w *world) explain() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	_, err := plan.Live(ctx, plan.Take(w.planner, w.now), api.Supposition{})
	w.require(err == nil, "no plan: %v", err)
	for _, n := range w.planner.Definition().Nodes {
		answer := must(why.Explain(w.planner, string(n.Name)))
		if answer.State == aggregate.Crashed || answer.State == aggregate.Untrusted {
			w.require(len(answer.Story) > 0, "%s is %s, and has no story", n.Name, answer.State)
		}
	}
	for _, name := range modelHosts {
		must(why.Explain(w.planner, string(name)))
	}
}

// forgetEvents crowds every event out with those of commands that do nothing.
func (s *script) forgetEvents() {
	brief, last := s.brief, s.planner.State().LastEvent
	for s.brief = true; s.planner.State().Events[0].Seq <= last; {
		s.order(recovery.Command{Verb: recovery.Boot})
	}
	s.brief = brief
}
