package recovery

import (
	"testing"

	"coppice/apptree"
)

func TestResultHasEachChangedGoalOnceAndInOrder(t *testing.T) {
	var c changeSet
	c.reset()
	for _, name := range []apptree.Name{"b", "removed", "a", "b"} {
		c.goalChanged(name)
	}
	goalOf := func(name apptree.Name) (Goal, bool) { return Goal{Name: name}, name != "removed" }
	equal(t, "result", c.result(goalOf, nil), Result{Goals: []Goal{{Name: "a"}, {Name: "b"}}})
}
