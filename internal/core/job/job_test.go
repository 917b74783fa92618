package job_test

import (
	"encoding/hex"
	"net/netip"
	"testing"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
)

// Jobs outlive an upgrade, so a later monitor must be able to read this.
func TestStoredFormOfAJob(t *testing.T) {
	type stored struct {
		_      struct{} `cbor:",toarray"`
		ID     job.ID
		Handle job.Handle
	}
	const version1 = "82" + "a2016161" + "0207" + "a7" + "01a301616202020303" + "0204" + "036163" + "04616d" +
		"0545c000020718" + "066175" + "07a20161700205"
	want := stored{ID: job.ID{Name: "a", Incarnation: 7}, Handle: job.Handle{
		Main: detector.Identity{Boot: "b", PID: 2, StartTicks: 3}, Since: 4, Cgroup: "c", Marker: "m",
		Address: netip.MustParsePrefix("192.0.2.7/24"), Unit: "u", Agent: job.Agent{Plan: "p", StopTimeout: 5},
	}}
	data, err := hex.DecodeString(version1)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := wire.Decode[stored](data); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	if got := hex.EncodeToString(wire.Encode(want)); got != version1 {
		t.Errorf("got %s", got)
	}
}
