package runner

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
	"coppice/internal/run/contain"
)

// Jobs outlive an upgrade, so a later monitor must find them by what is pinned here.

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
	must(t, err)
	if got, err := wire.Decode[stored](data); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	if got := hex.EncodeToString(wire.Encode(want)); got != version1 {
		t.Errorf("got %s", got)
	}
}

func TestNamesThatAJobIsKnownBy(t *testing.T) {
	marker := contain.OwnerOf("abc").Marker(42)
	if got := fmt.Sprintf("%s %x", marker, contain.LimitMark(marker)); got != "ba7816bf8f01cfea-0000002a 4f01cfea0000002a" {
		t.Errorf("got %s", got)
	}
	if got := addressVariables(&apptree.Process{Address: netip.MustParsePrefix("192.0.2.7/24")})[0]; got != "COPPICE_ADDRESS=192.0.2.7/24" {
		t.Errorf("got %s", got)
	}
	inBothModes(t, func(t *testing.T, r *rig) {
		spec := shell(`echo "$COPPICE_MARKER $NOTIFY_SOCKET $(readlink /proc/$$/fd/1)"; exec sleep 600`)
		spec.Heartbeat = time.Hour
		_, h := r.launch(spec, job.Ready)
		r.awaitLog(fmt.Sprintf("%s @coppice/%[1]s %s/fifos/%[1]s\n", h.Marker, r.cfg.Dir))
		owner := contain.OwnerOf(detector.BootID() + "\x00" + r.cfg.Dir)
		if !owner.Owns(h.Marker) || r.subtree != "" && !strings.HasSuffix(h.Cgroup, fmt.Sprintf("/coppice-%s/%s", owner, h.Marker)) {
			t.Errorf("got %+v", h)
		}
	})
}

func TestResourceOfANewerReleaseIsRefused(t *testing.T) {
	r := newRig(t, "process-tree")
	_, h := r.launchMoved(r.agent())
	r.reopen()
	path := filepath.Join(r.cfg.Dir, "resources", h.Marker)
	sweep := func(note string) error {
		must(t, os.WriteFile(path, []byte(note), 0o600))
		_, err := r.Sweep(t.Context())
		return err
	}
	mustContain(t, fmt.Sprint(sweep(`{"version":2,"plan":{}}`)), "has version 2", path)
	newer := h
	newer.Agent.Plan = "AHYyAGQvAC4A"
	mustContain(t, fmt.Sprint(Destroy(t.Context(), newer)), "newer release")
	if !exists(path) || !exists(r.path("active")) {
		t.Fatal("the note is gone, or the resource was stopped")
	}
	must(t, sweep(fmt.Sprintf(`{"version":1,"plan":%q,"stop_timeout_ns":30000000000}`, string(h.Agent.Plan))))
	if exists(path) || exists(r.path("active")) {
		t.Error("the note or the resource is left")
	}
}

func TestGateIsOfItsMonitorsRelease(t *testing.T) {
	const variable = "RUNNER_TEST_REPLACE"
	if binary := os.Getenv(variable); binary != "" {
		must(t, os.Remove(binary))
		must(t, os.WriteFile(binary, []byte("#!/bin/sh\nexit 9\n"), 0o755))
		r := newRig(t, "process-tree")
		id, _ := r.launch(shell("exit 3"), job.Ready)
		r.expectEnd(id, "code 3")
		return
	}
	self, err := os.Executable()
	must(t, err)
	binary := filepath.Join(t.TempDir(), "monitor")
	must(t, exec.Command("cp", self, binary).Run())
	command := exec.Command(binary, "-test.run=^"+t.Name()+"$")
	command.Env = append(os.Environ(), variable+"="+binary)
	if out, err := command.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
