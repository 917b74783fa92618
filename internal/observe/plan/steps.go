package plan

import (
	"coppice/apptree"
	"coppice/internal/core/api"
)

// stepLog numbers the steps of a plan, and sorts them into stages. A step's stage
// is later than that of the step it waits for, and later than the last barrier.
type stepLog struct {
	steps []api.Step
	// floor is the stage of the last barrier.
	floor int
	// bulk says that whole stages end at once, so it is not known which single step lets another begin.
	bulk bool
}

// add records a step that begins when after has ended, or else after the last
// barrier. It returns a copy with the number and stage, for use as a later after.
func (l *stepLog) add(step api.Step, after *api.Step) *api.Step {
	step.Number, step.Stage = len(l.steps)+1, l.floor+1
	if after != nil {
		step.Stage = max(step.Stage, after.Stage+1)
		if !l.bulk {
			step.After = after.Number
		}
	}
	l.steps = append(l.steps, step)
	return &step
}

// barrier makes all later steps begin after all the steps so far.
func (l *stepLog) barrier() {
	for _, step := range l.steps {
		l.floor = max(l.floor, step.Stage)
	}
}

// barrierAfter makes all later steps begin after one that was just added.
// Unlike barrier, it lets longer chains of earlier steps go on beside them.
func (l *stepLog) barrierAfter(step *api.Step) { l.floor = step.Stage }

// names returns the processes that have a step.
func (l *stepLog) names() map[apptree.Name]bool {
	names := map[apptree.Name]bool{}
	for _, step := range l.steps {
		if step.Name != "" {
			names[step.Name] = true
		}
	}
	return names
}
