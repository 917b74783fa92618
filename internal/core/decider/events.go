package decider

import (
	"sort"

	"coppice/internal/core/api"
)

// maxEventsPerAnswer bounds one answer; the caller asks again for the rest.
const maxEventsPerAnswer = 1000

// Index returns that of the last entry applied.
func (d *Decider) Index() uint64 {
	if d.planner == nil {
		return 0
	}
	return d.planner.State().Index
}

// LastEvent returns the sequence number of the newest event.
func (d *Decider) LastEvent() uint64 {
	if d.planner == nil {
		return 0
	}
	return d.planner.State().LastEvent
}

// Events returns those that are kept and come after the sequence number.
func (d *Decider) Events(after uint64) (events []api.Event) {
	if d.planner == nil {
		return nil
	}
	kept := d.planner.State().Events
	kept = kept[sort.Search(len(kept), func(i int) bool { return kept[i].Seq > after }):]
	for _, event := range kept[:min(len(kept), maxEventsPerAnswer)] {
		events = append(events, api.EventOf(event))
	}
	return events
}
