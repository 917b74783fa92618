package recovery

import "testing"

func TestEventLogNumbersWithoutAGapAndKeepsTheNewest(t *testing.T) {
	log := eventLog{state: &State{Index: 7}}
	for range keptEvents + 2 {
		log.emit(Event{})
	}
	equal(t, "kept", len(log.state.Events), keptEvents)
	equal(t, "oldest", log.state.Events[0].Seq, 3)
	equal(t, "newest", log.newest(), Event{Seq: keptEvents + 2, Index: 7})
	equal(t, "fresh", len(log.takeFresh()), keptEvents+2)
	equal(t, "fresh once taken", len(log.takeFresh()), 0)
}
