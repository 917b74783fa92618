package decider

import "testing"

func TestShorterLeaseBringsTheNextBeatForward(t *testing.T) {
	var s schedule
	s.retime(0, 10*testLease)
	want(t, "first beat", s.beat(0), true)
	want(t, "timing before", s.retime(0, testLease), 10*testLease)
	want(t, "just before", s.beat(testLease.Beat()-1), false)
	want(t, "then", s.beat(testLease.Beat()), true)
}

func TestStepIsDueAtTheEarliestDeadlineThatIsSet(t *testing.T) {
	s := schedule{nextBeat: 30}
	s.restUntilBeat()
	s.dueBy(10, false)
	s.dueBy(20, true)
	s.dueBy(40, true)
	want(t, "due", s.due, 20)
}
