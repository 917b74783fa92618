package monitor

import (
	"testing"
)

func TestStopOrderIsUndefinedProcessesAndThenTheReverseStartOrder(t *testing.T) {
	s, gone := &reverseStopper{membership: newTestMembership(t)}, copyOf("pinned", 0)
	gone.Gone = true
	copies := copiesByName{"db": copyOf("db", 1), "web": copyOf("web", 1), "old": copyOf("old", 1), "pinned": gone}
	want(t, "at first", namesOf(s.stopOrder(copies)), "old web db")
	s.membership.def = parseTestDefinition(t, `, needs = ["db"]`, "", `command = "db"`, `command = "db", needs = ["web"]`)
	want(t, "under a new definition", namesOf(s.stopOrder(copies)), "old db web")
}
