package guard

import (
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/monitor"
	"coppice/internal/core/wire"
	"coppice/internal/daemon/revive"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
)

var laterReleases = map[string]versions{"next": {1, 2}, "distant": {2, 3}}

// laterGuard starts a guard that speaks as a later release would, with one job.
func laterGuard(t *testing.T, files statedir.Files, binary, release string) (lease.GuardedJob, <-chan time.Duration) {
	_, err := (&revive.Command{Path: binary, Args: []string{Argv0, string(files), release}}).Start()
	must(t, err)
	await.Until(t, "the guard runs", func() bool { return running(files) })
	s, err := (&Client{files: files}).connect(t.Context())
	must(t, err)
	defer s.conn.Close()
	guarded, died := newJob(t)
	exchange(t, s, order{GuardOrder: monitor.GuardOrder{Term: &lease.Term{Epoch: 1, End: clock.Now() + time.Hour}}})
	exchange(t, s, order{GuardOrder: monitor.GuardOrder{Protect: &guarded}, Version: 2})
	return guarded, died
}

func TestCommonVersion(t *testing.T) {
	for pair, want := range map[[2]versions]int{{{1, 1}, {1, 2}}: 1, {{1, 3}, {2, 4}}: 3, {{1, 1}, {2, 3}}: 0, {{1, 1}, {}}: 0} {
		if a, b := pair[0].common(pair[1]), pair[1].common(pair[0]); a != want || b != want {
			t.Errorf("%v agree on %d and %d, want %d", pair, a, b, want)
		}
	}
}

func TestGuardOfAnotherBinaryServesUntilItHasNoJob(t *testing.T) {
	files, binary := newFiles(t), filepath.Join(t.TempDir(), "coppice")
	self, err := os.Executable()
	must(t, err)
	must(t, exec.Command("cp", self, binary).Run())
	first, died := laterGuard(t, files, binary, "next")
	must(t, os.Remove(binary))

	client, old := attach(t, files, nil)
	extend(client, 1, time.Hour)
	second, _ := newJob(t)
	second.ID.Name = "other"
	protect(t, client, second)
	client.Order(monitor.GuardOrder{Forget: &first.ID})
	protect(t, client, second)
	if pid, _ := statedir.Holder(files.Lock()); pid != old.PID {
		t.Fatal("the guard has left a job behind")
	}
	client.Order(monitor.GuardOrder{Forget: &second.ID})
	next := awaitNews(t, client, func(n News) bool { return n.Attached != nil }).Attached
	if runsAnotherBinary(next.PID) || len(died) > 0 {
		t.Errorf("guard %d follows guard %d, and %d jobs were killed", next.PID, old.PID, len(died))
	}
}

func TestWithNoCommonVersionOldJobsStayGuardedAndNewOnesAreRefused(t *testing.T) {
	files := newFiles(t)
	guarded, died := laterGuard(t, files, "/proc/self/exe", "distant")
	client, greeting := attach(t, files, nil)
	if !slices.Equal(greeting.Jobs, []job.ID{guarded.ID}) || greeting.Term.End < clock.Now() {
		t.Fatalf("the greeting is %+v", greeting)
	}
	refused, _ := newJob(t)
	refused.ID.Name = "other"
	client.Order(monitor.GuardOrder{Protect: &refused})
	client.Order(monitor.GuardOrder{Forget: &refused.ID})
	term := extend(client, 1, 300*time.Millisecond)
	awaitNews(t, client, func(n News) bool {
		if n.Protected != nil || n.Fault == "" {
			t.Fatalf("the news is %+v", n)
		}
		return strings.Contains(n.Fault, "guard speaks versions 2 to 3 and its monitor version 1")
	})
	if at, killed := <-died; !killed || at < term.End {
		t.Errorf("killed: %t, at %s; the lease ended at %s", killed, at, term.End)
	}
	awaitNews(t, client, func(n News) bool {
		if n.Protected != nil {
			t.Fatalf("%s is said to be protected", n.Protected)
		}
		return n.Attached != nil
	})
	extend(client, 1, time.Hour)
	protect(t, client, refused)
}

func TestJobOfAnUnknownVersionIsRefused(t *testing.T) {
	g := newGuard(t)
	answer := g.carryOut(order{GuardOrder: monitor.GuardOrder{Protect: &lease.GuardedJob{}}, Version: spoken.Newest + 1}, nil)
	if answer.Protected != nil || !strings.Contains(answer.Fault, "drain the host") || !g.jobs.idle() {
		t.Errorf("the answer is %+v", answer)
	}
}

// Packets are made of other packages' types, where a change looks harmless.
func TestVersion1IsUnchanged(t *testing.T) {
	id, term := job.ID{Name: "web", Incarnation: 7}, lease.Term{Epoch: 1, End: 2, Length: 3}
	handle := job.Handle{
		Main: detector.Identity{Boot: "boot", PID: 4, StartTicks: 5}, Since: 6, Cgroup: "/cgroup", Marker: "marker",
		Address: netip.MustParsePrefix("192.0.2.50/24"), Unit: "web.service", Agent: job.Agent{Plan: "plan", StopTimeout: 8},
	}
	got := ""
	for _, packet := range [][]byte{
		wire.Encode(order{
			GuardOrder: monitor.GuardOrder{
				Term: &term, Watchdog: &monitor.Watchdog{Path: "/dog", Timeout: 9}, Protect: &lease.GuardedJob{ID: id, Epoch: 1, Handle: handle}, Forget: &id,
			},
			Version: 1, Keep: &id, Drop: &id, Revive: &revive.Command{Path: "/bin/m", Args: []string{"m"}, Dir: "/"}, Goodbye: true, MakeWay: true,
		}),
		wire.Encode(reply{GuardedJob: &id, Kept: &id, Hello: &hello{PID: 4, Term: term, Speaks: versions{1, 1}}, Protected: &id, Fault: "fault"}),
	} {
		text, err := cbor.Diagnose(packet)
		must(t, err)
		got += text + "\n"
	}
	want, err := os.ReadFile("testdata/version1.txt")
	must(t, err)
	if got != string(want) {
		t.Errorf("a released guard would misread these packets; see `spoken`:\n%s", got)
	}
}
