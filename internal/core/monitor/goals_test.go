package monitor

import (
	"fmt"
	"testing"

	"coppice/internal/core/wire"
)

func TestGoalsBeginWholeAndNeverGoBack(t *testing.T) {
	g := newGoalSet(&unsettledSet{})
	want(t, "changes before a whole set", g.accepts(wire.Goals{Index: 5}), false)
	g.take(wire.Goals{Index: 5, Whole: true}, parseTestDefinition(t), nil)
	want(t, "changes at the same index", g.accepts(wire.Goals{Index: 5}), true)
	want(t, "an older whole set", g.accepts(wire.Goals{Index: 4, Whole: true}), false)
}

func TestWholeGoalsUnsettleAllThatTheyLeaveOut(t *testing.T) {
	g, def := newGoalSet(&unsettledSet{}), parseTestDefinition(t)
	g.take(goalsFor(1, "db", "undefined"), def, nil)
	want(t, "at first", fmt.Sprint(g.unsettled.take()), "[db]")
	g.take(goalsFor(1, "web"), def, copiesByName{"pinned": copyOf("pinned", 0)})
	want(t, "then", fmt.Sprint(g.unsettled.take()), "[db pinned web]")
	want(t, "the goal that was left out", g.of("db").Run, false)
	want(t, "once taken", len(g.unsettled.take()), 0)
}
