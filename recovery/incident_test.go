package recovery

import (
	"testing"

	"coppice/apptree"
)

func TestIncidentIsKeptWhileAProcessPointsToIt(t *testing.T) {
	f := newFixture(t, shop)
	affect := func(name apptree.Name) *Incident {
		incident := &Incident{}
		f.incidents.during(incident, func() { f.incidents.attribute(f.node(name), f.node("shop")) })
		return incident
	}
	first := affect("db")
	for range 100 {
		affect("web")
	}
	if f.state.Incidents[f.process("db").Incident] != first || len(f.state.Incidents) > 12 {
		t.Errorf("of %d incidents, db points to number %d", len(f.state.Incidents), f.process("db").Incident)
	}
	equal(t, "in progress afterwards", f.incidents.inProgress(), nil)
}
