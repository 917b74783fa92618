package recovery

import (
	"testing"

	"coppice/aggregate"
)

func TestMovableProcessIsUnreachableOnlyOnceItsLeaseProvedTooLittle(t *testing.T) {
	f := newFixture(t, `process = { movable = {}, pinned.host = "h1" }`)
	f.run("h1", "movable", "pinned")
	host := f.records.host("h1")
	host.State = aggregate.Crashed
	for _, host.Lease = range []LeaseState{Granted, Revoked, Expired} {
		equal(t, "movable, "+host.Lease.String(), f.records.unreachable(f.process("movable")), host.Lease == Expired)
		equal(t, "pinned, "+host.Lease.String(), f.records.unreachable(f.process("pinned")), true)
	}
	equal(t, "leased", f.records.leasedOn("h1"), f.nodes("movable"))
}
