package process_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	. "coppice/internal/testing/drivertest"
)

// Jobs outlive an upgrade, so a later monitor must find them by what is pinned here.
func TestNamesThatAJobIsKnownBy(t *testing.T) {
	marker := contain.OwnerOf("abc").Marker(42)
	if got := fmt.Sprintf("%s %x", marker, contain.LimitMark(marker)); got != "ba7816bf8f01cfea-0000002a 4f01cfea0000002a" {
		t.Errorf("got %s", got)
	}
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell(`echo "$COPPICE_MARKER $NOTIFY_SOCKET $(readlink /proc/$$/fd/1)"; exec sleep 600`)
		spec.Heartbeat = time.Hour
		_, h := r.Launch(spec, job.Ready)
		r.AwaitLog(fmt.Sprintf("%s %s %s/fifos/%[1]s\n", h.Marker, h.NotifySocket, r.Config.Dir))
		owner := contain.OwnerOf(detector.BootID() + "\x00" + r.Config.Dir)
		if !owner.Owns(h.Marker) || r.Host.Forker.Subtree() != "" && !strings.HasSuffix(h.Cgroup, fmt.Sprintf("/coppice-%s/%s", owner, h.Marker)) {
			t.Errorf("got %+v", h)
		}
	})
}

func TestGateIsOfItsMonitorsRelease(t *testing.T) {
	const variable = "RUNNER_TEST_REPLACE"
	if binary := os.Getenv(variable); binary != "" {
		Must(t, os.Remove(binary))
		Must(t, os.WriteFile(binary, []byte("#!/bin/sh\nexit 9\n"), 0o755))
		r := NewRunner(t, "process-tree")
		id, _ := r.Launch(Shell("exit 3"), job.Ready)
		r.ExpectEnd(id, "code 3")
		return
	}
	self, err := os.Executable()
	Must(t, err)
	binary := filepath.Join(t.TempDir(), "monitor")
	Must(t, exec.Command("cp", self, binary).Run())
	command := exec.Command(binary, "-test.run=^"+t.Name()+"$")
	command.Env = append(os.Environ(), variable+"="+binary)
	if out, err := command.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
