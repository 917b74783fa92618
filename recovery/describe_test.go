package recovery

import (
	"testing"

	"coppice/aggregate"
)

func TestDescriberNamesWhatANodeWaitsFor(t *testing.T) {
	f := newFixture(t, shop)
	f.process("db").Held = true
	d, web := &f.survey("db").describer, f.node("web")
	equal(t, "state", d.stateOf(web), aggregate.Down)
	equal(t, "reason", d.reason(web, aggregate.Down), "waits for db, which an operator stopped")
	equal(t, "obstacle", d.obstacle(web), Obstacle{Kind: NotReady, Process: f.node("db")})
}

func TestHostDescriberNamesTheMostPressingTrouble(t *testing.T) {
	f := newFixture(t, shop)
	host := f.records.host("h1")
	equal(t, "reason", f.hostDescriber.reason("h1"), "")
	host.Drained = true
	contains(t, f.hostDescriber.reason("h1"), "drained")
	host.State = aggregate.Crashed
	contains(t, f.hostDescriber.reason("h1"), "do not hear")
	host.Lease = Revoked
	contains(t, f.hostDescriber.reason("h1"), "revoked")
}
