package faults

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/recovery"
)

const noSpace = "no space left on device"

// disk is a small file system that one host sees.
type disk struct {
	c   *cluster
	h   *host
	dir string
}

func (c *cluster) mount(h *host, dir string) disk {
	c.T.Helper()
	c.Shell(h, `umask 077; mkdir -p "$1"; mount -t tmpfs -o size=4m,mode=700 small "$1"`, dir)
	return disk{c, h, dir}
}

func (d disk) fill() {
	d.c.T.Helper()
	said := d.c.Shell(d.h, `LC_ALL=C head -c 5000000 /dev/zero 2>&1 > "$1/filler" || true`, d.dir)
	d.c.Contains(strings.ToLower(said), noSpace)
}

// releaseFreePages makes the next write to a store need new space, as on a file
// system that copies on write. It waits until the store is at rest.
func (d disk) releaseFreePages(store string) {
	d.c.T.Helper()
	snapshot := d.c.Files.Path("snapshot.db")
	d.c.Await("the store is at rest", func() bool {
		return d.c.Shell(d.h, `cp "$1" "$2"; sleep 0.5; cmp "$1" "$2" || true`, store, snapshot) == ""
	})
	db, err := bolt.Open(snapshot, 0o600, nil)
	d.c.Must(err)
	defer db.Close()
	size, script := db.Info().PageSize, ""
	d.c.Must(db.View(func(tx *bolt.Tx) error {
		for id := 0; ; id++ {
			page, err := tx.Page(id)
			if page == nil {
				return err
			}
			if page.Type == "free" {
				script += fmt.Sprintf("fallocate --punch-hole -o %d -l %d \"$1\"\n", id*size, size)
			}
		}
	}))
	d.c.Shell(d.h, script, store)
}

func (d disk) free() {
	d.c.T.Helper()
	d.c.Shell(d.h, `rm "$1/filler"`, d.dir)
}

func TestFullDataDisk(t *testing.T) {
	t.Parallel()
	c := prepare(t, usualBinaries, `
[process.writer]
hosts = ["h1", "h2"]
command = ["sh", "-c", '"$@" & while head -c 4096 /dev/zero >> /run/data/journal; do sleep 0.2; done; exit 1', "sh", $APP]
env = { LC_ALL = "C" }
ready = { delay = "100ms" }
max_restarts = 2
`)
	data := c.mount(c.h1, "/run/data")
	c.mount(c.h2, "/run/data")
	mark := c.start()
	c.Status.Await("it is up on h1", func(s *api.Status) bool { return s.AsWanted && processIn(s, "writer").Host == "h1" })
	data.fill()
	c.Status.Await("it is up on h2", func(s *api.Status) bool { return s.AsWanted && processIn(s, "writer").Host == "h2" })
	events, err := c.h3.Coppice("events")
	c.Must(err)
	c.Contains(strings.ToLower(events.Stdout), noSpace)
	c.Apps.Undisturbed(mark, 0, "movable", "pinned")
}

func TestFullLogDisk(t *testing.T) {
	t.Parallel()
	c := prepare(t, usualBinaries, "[process.talker]\nhost = \"h1\"\ncommand = [$APP, \"-print\", \"5ms\"]\n")
	logs := c.mount(c.h1, filepath.Join(c.h1.Files(monitor).Folder(), "logs"))
	c.h1.LogPath = filepath.Join(logs.dir, "daemons")
	c.start()
	c.Status.AwaitProcess("talker", aggregate.Up, "")
	mark := apptrace.Now()
	logs.fill()
	c.undisturbedAndIdle(mark, "talker", "movable", "pinned")
	c.Apps.AwaitEvent(c.kill("pinned"), "pinned", apptrace.Ready)

	logs.free()
	c.Await("the log owns up to its gap, and goes on", func() bool {
		_, after, _ := strings.Cut(c.Shell(c.h1, `sleep 0.1; cat "$1/talker.log"`, logs.dir), "the disk was slow or full")
		return strings.Contains(after, "talker line")
	})
	c.Apps.Undisturbed(mark, 0, "talker", "movable")
}

func TestFullDeciderDisk(t *testing.T) {
	t.Parallel()
	c := prepare(t, usualBinaries, "")
	state := c.mount(c.h3, c.h3.State)
	c.start()
	pid := c.awaitInTouch().Deciders[2].PID
	mark := apptrace.Now()
	state.fill()
	// The store has free pages, so writes fail only once the log has outgrown them.
	status := c.Status.Await("h3 abstains", func(s *api.Status) bool {
		c.order(c.h1, recovery.Resume, "pinned")
		return s.Deciders[2].State == aggregate.Untrusted
	})
	c.Contains(status.Deciders[2].Reason, "casts no vote", noSpace)
	own, err := c.h3.Coppice("status")
	c.Must(err)
	c.Contains(own.Stdout, "casts no vote")

	// Without h2, a command needs the vote of h3.
	c.Must(c.h2.EndDaemon(decider, syscall.SIGTERM))
	c.Status.AwaitAt(c.h1, "h1 has no quorum", func(s *api.Status) bool { return !s.Quorum })
	if err := c.submit(c.h1, recovery.Stop, "pinned"); err == nil {
		t.Fatal("a command was agreed without a majority of working disks")
	}
	c.undisturbedAndIdle(mark, "pinned")

	state.free()
	c.Status.Await("the same h3 votes again", func(s *api.Status) bool {
		return s.Deciders[2].State == aggregate.Up && s.Deciders[2].PID == pid
	})
	c.order(c.h1, recovery.Restart, "pinned")
	c.Apps.AwaitEvent(mark, "pinned", apptrace.Ready)
}

func TestFullMonitorDisk(t *testing.T) {
	t.Parallel()
	c := prepare(t, usualBinaries, "")
	state := c.mount(c.h1, c.h1.State)
	mark := c.start()
	before := c.awaitInTouch().Hosts[0]
	state.releaseFreePages(c.h1.Files(monitor).Store())
	state.fill()
	killed := c.kill("pinned")
	status := c.Status.Await("h1 says why", func(s *api.Status) bool { return strings.Contains(s.Hosts[0].Reason, noSpace) })
	c.Contains(status.Hosts[0].Reason, "starts nothing", "free or repair the disk")

	// It keeps watching, and keeps its lease, but starts nothing that it cannot record.
	c.Await("the crash is seen", func() bool { return strings.Contains(c.h2.Log(), "pinned crashed: was killed by SIGKILL") })
	c.undisturbedAndIdle(mark, "movable")
	c.Apps.NotStarted(killed, "pinned")
	c.Status.Await("it waits for the disk, at no cost in budget", func(s *api.Status) bool {
		return strings.Contains(processIn(s, "pinned").Reason, "starts nothing while its monitor's store")
	})
	if moved := c.Apps.AwaitEvent(c.kill("movable"), "movable", apptrace.Ready); moved.Host != "h2" {
		t.Fatalf("%v, want it on h2", moved)
	}

	state.free()
	c.Apps.AwaitEvent(killed, "pinned", apptrace.Ready)
	c.Status.Await("the same monitor is well", func(s *api.Status) bool {
		return s.AsWanted && s.Hosts[0].Reason == "" && s.Hosts[0].MonitorPID == before.MonitorPID && s.Hosts[0].Epoch == before.Epoch
	})
}

func TestHangingMonitorDisk(t *testing.T) {
	t.Parallel()
	c := prepare(t, fakeBinaries(t), "")
	mark := c.start()
	c.Shell(c.h1, "touch /run/disk-hangs")
	killed := c.kill("pinned")
	// The decider of h1 shares the disk, and so applies no entry.
	c.Status.AwaitAt(c.h2, "the crash is seen", func(s *api.Status) bool { return strings.Contains(processIn(s, "pinned").LastExit, "KILL") })
	c.undisturbedAndIdle(mark, "movable")
	c.Apps.NotStarted(killed, "pinned")
	c.Status.AwaitAt(c.h2, "both daemons of h1 are heard, and say why", func(s *api.Status) bool {
		return s.Hosts[0].State == aggregate.Up && strings.Contains(s.Hosts[0].Reason, "store hangs") && s.Hosts[0].Lease == api.LeaseHeld &&
			strings.Contains(s.Deciders[0].Reason, "disk is slow")
	})
	c.Status.AwaitAt(c.h1, "h1 claims no quorum for a state that is out of date", func(s *api.Status) bool { return !s.Quorum })
	c.Shell(c.h1, "rm /run/disk-hangs")
	c.Apps.AwaitEvent(killed, "pinned", apptrace.Ready)
	c.Apps.Undisturbed(mark, 0, "movable")
}

func TestAllDisksHang(t *testing.T) {
	t.Parallel()
	c := prepare(t, fakeBinaries(t), "")
	mark := c.start()
	for _, h := range c.Hosts {
		c.Shell(h, "touch /run/disk-hangs")
	}
	if err := c.submit(c.h2, recovery.Resume, "pinned"); err == nil {
		t.Fatal("a command was confirmed that no disk holds")
	}
	c.undisturbedAndIdle(mark, "movable", "pinned")
	for _, h := range c.Hosts {
		c.Shell(h, "rm /run/disk-hangs")
	}
	c.order(c.h2, recovery.Resume, "pinned")
	c.awaitInTouch()
	c.Apps.Undisturbed(mark, 0, "movable", "pinned")
}
