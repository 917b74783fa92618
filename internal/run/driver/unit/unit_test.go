package unit

import (
	"context"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/godbus/dbus/v5"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/probe"
)

const sleeper = "ExecStart=/bin/sleep 1000"

var systemdTests = []struct {
	name string
	run  func(*fixture)
}{
	{"life", life}, {"readiness", readiness}, {"evidence", evidence}, {"oneshot", oneshot}, {"start limit", startLimit},
	{"meddling", meddling}, {"re-exec", reexec}, {"adoption", adoption}, {"already active", alreadyActive},
	{"leftovers", leftovers}, {"hung systemd", hungSystemd}, {"late release", lateRelease}, {"queued start", queuedStart},
	{"late guard", lateGuard}, {"failed starts", failedStarts}, {"refusals", refusals}, {"following", following},
	{"sweep", sweeping}, {"trial", trial}, {"journal", journal}, {"another cgroup", anotherCgroup}, {"later note", laterNote},
	{"silent systemd", silentSystemd}, {"never released", neverReleased}, {"stranger", strangerOnThePort},
}

func life(f *fixture) {
	f.spec.Unit = `my-web@a\x2db.service`
	f.writeUnit("my-web@.service", "[Service]\nType=exec\nRestart=always\n"+sleeper)
	f.start()
	if got := strconv.Itoa(f.handle.Main.PID); got != f.show("MainPID") || f.handle.Cgroup != "/sys/fs/cgroup"+f.show("ControlGroup") {
		f.Errorf("the handle is %+v, but systemd has pid %s in %s", f.handle, f.show("MainPID"), f.show("ControlGroup"))
	}
	if env, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", f.handle.Main.PID)); !strings.Contains(string(env), "COPPICE_INCARNATION=1\x00") {
		f.Errorf("the environment is %q", env)
	}
	f.do(job.Terminate)
	f.expectExit(false, "SIGTERM")
	f.expectEmpty()
	if f.systemctl("start", f.spec.Unit); f.show("ActiveState") != "inactive" {
		f.Error("the unit starts without a job")
	}
}

func readiness(f *fixture) {
	asked, answer := make(chan bool), make(chan bool)
	f.driver.awaitReady = func(context.Context, *probe.Readiness) bool { close(asked); return <-answer }
	f.service("Type=notify", "NotifyAccess=all",
		`ExecStart=/bin/sh -c 'systemd-notify --status=warming; until [ -e {ran} ]; do sleep 0.02; done; systemd-notify --ready; exec sleep 1000'`)
	f.release()
	if said := f.expect(job.Said); said.Detail != "warming" {
		f.Errorf("it said %q", said.Detail)
	}
	select {
	case <-asked:
		f.Fatal("the ready table was tried before the unit was active")
	default:
	}
	f.must(os.WriteFile(f.ran, nil, 0o644))
	select {
	case answer <- true:
	case <-f.context().Done():
		f.Fatal("the ready table was not tried")
	}
	f.expect(job.Ready)
}

func evidence(f *fixture) {
	f.service("Restart=always", "RestartSec=0", "RestartForceExitStatus=3",
		`ExecStart=/bin/sh -c 'echo no such table; until [ -e {ran} ]; do sleep 0.02; done; exit 3'`)
	f.start()
	f.must(syscall.Kill(f.handle.Main.PID, syscall.SIGKILL))
	f.expectExit(false, "was killed by SIGKILL after", "(systemd: signal)")
	f.expectEmpty()
	f.start()
	f.await("the journal", func() bool { return lastOutput(f.Context(), f.show("InvocationID")) == "; last output: no such table" })
	f.must(os.WriteFile(f.ran, nil, 0o644))
	f.expectExit(false, "exited with code 3 after", "(systemd: exit-code)")
	f.expectEmpty()
	if f.show("NRestarts") != "0" || f.show("ActiveState") != "failed" {
		f.Errorf("the unit is %s after %s restarts", f.show("ActiveState"), f.show("NRestarts"))
	}
}

func oneshot(f *fixture) {
	f.spec.Oneshot = true
	f.service("Type=oneshot", "ExecStart=/bin/true", "ExecStart=/bin/mkdir {ran}")
	f.release()
	f.expectExit(true, "exited with code 0")
	f.expectEmpty()
	f.release()
	f.expectExit(false, "exited with code 1")
	f.expectEmpty()
}

func startLimit(f *fixture) {
	f.service("ExecStart=/bin/false", "[Unit]", "StartLimitIntervalSec=1h", "StartLimitBurst=2")
	f.spec.Oneshot = true // so that no Ready races with the exit
	for range 5 {
		f.release()
		f.expectExit(false, "exited with code 1")
		f.expectEmpty()
	}
}

// A service that exits 0 on another's order has not ended normally.
func meddling(f *fixture) {
	f.service("Type=notify", "NotifyAccess=all", `ExecStart=/bin/sh -c 'trap "exit 0" TERM; systemd-notify --ready; sleep 1000 & wait'`)
	f.start()
	f.systemctl("restart", f.spec.Unit)
	f.expectExit(false, "something other than Coppice")
	f.do(job.Terminate)
	f.expectEmpty()
	f.start()
	f.systemctl("stop", f.spec.Unit)
	f.expectExit(false, "something other than Coppice")
	f.expectEmpty()
	f.start()
	f.must(syscall.Kill(f.handle.Main.PID, syscall.SIGTERM))
	f.expectExit(true, "exited with code 0")
	f.expectEmpty()
}

func reexec(f *fixture) {
	f.service(sleeper, "ExecReload=/bin/true")
	f.start()
	for range 2 {
		f.systemctl("daemon-reexec")
		f.systemctl("daemon-reload")
		f.systemctl("reload", f.spec.Unit)
	}
	f.must(syscall.Kill(f.handle.Main.PID, syscall.SIGKILL))
	f.expectExit(false, "was killed by SIGKILL")
	f.expectEmpty()
	f.start()
}

func adoption(f *fixture) {
	f.service(sleeper)
	f.start()
	f.restartRunner()
	f.do(job.Adopt)
	f.expect(job.Ready)
	if strconv.Itoa(f.handle.Main.PID) != f.show("MainPID") {
		f.Error("the unit was restarted")
	}
	f.restartRunner()
	f.systemctl("restart", f.spec.Unit)
	f.do(job.Adopt)
	f.expectExit(false, "restarted by something other than Coppice")
	f.do(job.Terminate)
	f.expectEmpty()

	f.start()
	f.restartRunner()
	f.must(syscall.Kill(f.handle.Main.PID, syscall.SIGKILL))
	f.await("the failure", func() bool { return f.show("ActiveState") == "failed" })
	f.do(job.Adopt)
	f.expectExit(false, "while no monitor was running: it was killed by SIGKILL")
	f.expectEmpty()

	f.do(job.Prepare)
	f.expect(job.Prepared)
	f.restartRunner()
	f.do(job.Adopt)
	f.expectExit(false, "while no monitor was running")
	f.expectEmpty()
}

func alreadyActive(f *fixture) {
	for _, movable := range []bool{false, true} {
		if movable {
			f.movable()
			f.spec.Unit = "movable-" + f.spec.Unit
		}
		f.service(sleeper, "Restart=always")
		f.systemctl("start", f.spec.Unit)
		before := f.show("MainPID")
		f.start()
		if after := strconv.Itoa(f.handle.Main.PID); (after != before) != movable {
			f.Errorf("movable=%t: pid %s became %s", movable, before, after)
		}
		f.must(syscall.Kill(f.handle.Main.PID, syscall.SIGKILL))
		f.expectExit(false, "SIGKILL")
		f.expectEmpty()
	}
}

func leftovers(f *fixture) {
	f.service("KillMode=process", `ExecStart=/bin/sh -c '(trap "" TERM; touch {ran}; exec sleep 1000) & exec sleep 1000'`)
	f.start()
	f.await("the child", func() bool { return exists(f.ran) })
	f.do(job.Terminate)
	f.expectExit(false, "SIGTERM")
	f.await("systemd's stop", func() bool { return f.show("ActiveState") == "inactive" })
	if !f.populated() || f.driver.claims.on(f.spec.Unit) != 1 {
		f.Fatal("the job is over before its Kill")
	}
	f.do(job.Kill)
	f.expectEmpty()
}

func hungSystemd(f *fixture) {
	f.service(sleeper, "Restart=always")
	f.start()
	thaw := f.freezeSystemd()
	f.do(job.Terminate)
	f.do(job.Kill)
	f.expectExit(false, "was killed")
	f.expectEmpty()
	thaw()

	f.start()
	thaw = f.freezeSystemd()
	if f.must(f.destroy(f.handle)); f.populated() {
		f.Error("the destroyer left processes")
	}
	thaw()
	f.expectExit(false, "SIGKILL")
	f.expectEmpty()
}

// The monitor has checked its lease, stands still while the guard acts, and goes on.
func lateRelease(f *fixture) {
	f.movable()
	f.service("ExecStartPre=/bin/touch {ran}", sleeper)
	f.do(job.Prepare)
	f.expect(job.Prepared)
	f.must(f.destroy(f.handle))
	f.do(job.Release)
	f.expectExit(false, "permit was withdrawn")
	if f.expectEmpty(); exists(f.ran) {
		f.Error("the unit ran")
	}
}

// The guard has only withdrawn the permit when systemd comes to a start that was waiting.
func queuedStart(f *fixture) {
	f.movable()
	f.writeUnit("slow.service", "[Service]\nType=oneshot\nExecStart=/bin/sh -c 'until [ -e {ran}.go ]; do sleep 0.02; done'")
	f.service("ExecStartPre=/bin/touch {ran}", sleeper, "[Unit]", "Wants=slow.service", "After=slow.service")
	f.release()
	f.await("the start job", func() bool { return f.show("Job") != "" })
	claimOf(f.handle).withdraw()
	f.must(os.WriteFile(f.ran+".go", nil, 0o644))
	f.expectExit(false, "permit was withdrawn")
	if f.expectEmpty(); exists(f.ran) {
		f.Error("the unit ran")
	}
}

func lateGuard(f *fixture) {
	f.service(sleeper)
	f.start()
	old := f.handle
	f.do(job.Kill)
	f.expect(job.Exited)
	f.expectEmpty()
	f.start()
	if f.must(f.destroy(old)); !f.populated() {
		f.Error("the kill of an earlier job has hit this one")
	}
}

// The guard has only the handle from before the start, and no systemd to ask.
func anotherCgroup(f *fixture) {
	f.movable()
	f.service(sleeper)
	f.do(job.Prepare)
	foretold := f.expect(job.Prepared).Handle
	f.service(sleeper, "Slice=elsewhere.slice")
	f.do(job.Release)
	f.expect(job.Ready)
	if want := "/sys/fs/cgroup/elsewhere.slice/" + f.spec.Unit; f.handle.Cgroup != want || !f.populated() {
		f.Fatalf("the handle has %s, want %s", f.handle.Cgroup, want)
	}
	f.freezeSystemd()
	if f.must(f.destroy(foretold)); f.populated() {
		f.Error("the destroyer left processes")
	}
}

// After a downgrade the unit runs on, and can still be killed.
func laterNote(f *fixture) {
	f.service(sleeper)
	f.start()
	c := claimOf(f.handle)
	want := fmt.Sprintf(`{"Version":1,"Cgroup":%q,"Previous":"","Invocation":%q,"Risen":true}`, f.handle.Cgroup, f.show("InvocationID"))
	folder := "/run/coppice/units/" + f.spec.Unit + "/" + f.handle.Marker
	if got, _ := os.ReadFile(folder + "/note"); string(got) != want || !exists(folder+"/permit") {
		f.Errorf("the note is %s, want %s beside a permit", got, want)
	}
	writeLater := func() {
		f.must(os.WriteFile(c.file(noteFile), []byte(`{"Version":2,"Cgroup":"/else","Invocation":"else","Risen":true}`), 0o644))
	}
	f.restartRunner()
	writeLater()
	if n, err := c.read(); n != (note{}) || err == nil {
		f.Errorf("it reads as %+v, %v", n, err)
	}
	f.do(job.Adopt)
	if f.expect(job.Ready); strconv.Itoa(f.handle.Main.PID) != f.show("MainPID") {
		f.Error("the unit was restarted")
	}
	writeLater()
	if f.must(f.destroy(f.handle)); f.populated() {
		f.Error("the destroyer left processes")
	}
}

func failedStarts(f *fixture) {
	f.writeUnit("broken.service", "[Service]\nType=oneshot\nExecStart=/bin/false")
	for lines, want := range map[string]string{
		"[Unit]\nRequires=broken.service\nAfter=broken.service": "a unit that it requires has failed",
		"[Unit]\nRequires=absent.service":                       "absent.service not found",
		"[Unit]\nConditionPathExists=/absent":                   "Condition lines",
		"[Unit]\nAssertPathExists=/absent":                      "Assert lines",
		"ExecStartPre=/bin/false":                               "(systemd: exit-code)",
	} {
		f.service(sleeper, lines)
		f.release()
		f.expectExit(false, want)
		f.expectEmpty()
	}
}

func refusals(f *fixture) {
	refused := func(want string) {
		f.Helper()
		if err := f.runner.Verify(f.context(), f.spec, false); err == nil || !strings.Contains(err.Error(), want) {
			f.Errorf("Verify: got %v, want %q", err, want)
		}
		f.do(job.Prepare)
		if event := f.expectExit(false, want); event.Fault != job.NotHere {
			f.Errorf("%q has fault %d", event.Detail, event.Fault)
		}
		f.expectEmpty()
	}
	name := f.spec.Unit
	refused("this host has no unit")
	f.service("Type=oneshot", "ExecStart=/bin/true")
	refused("add `oneshot = true`")
	f.movable()
	f.service("RemainAfterExit=yes", sleeper)
	refused("RemainAfterExit=yes")
	f.service("User=nobody", "PAMName=login", sleeper)
	refused("PAMName=")

	f.service(sleeper)
	for suffix, text := range map[string]string{".socket": "[Socket]\nListenStream={ran}", ".timer": "[Timer]\nOnActiveSec=1h", ".path": "[Path]\nPathExists=/absent"} {
		trigger := strings.TrimSuffix(name, ".service") + suffix
		f.writeUnit(trigger, text)
		f.systemctl("start", trigger)
		refused("systemctl disable --now " + trigger)
		f.systemctl("stop", trigger)
	}
	f.must(f.runner.Verify(f.context(), f.spec, false))

	f.spec.Unit = "alias.service"
	f.must(os.Symlink(name, "/etc/systemd/system/alias.service"))
	f.systemctl("daemon-reload")
	refused(`write unit = "` + name)
	f.must(os.RemoveAll("/etc/systemd/system/alias.service.d"))

	f.spec.Unit = name
	f.writeUnit(name+".d/zzz.conf", "[Service]\nRestart=always")
	f.do(job.Prepare)
	f.expectExit(false, "systemctl cat "+name)
}

func following(f *fixture) {
	f.movable()
	f.service(sleeper, "Restart=always")
	f.systemctl("start", f.spec.Unit)
	f.runner.Follow(&apptree.Definition{Processes: map[apptree.Name]*apptree.Process{"web": f.spec}})
	f.await("the stray's stop", func() bool { return f.show("ActiveState") == "inactive" })
	f.start()

	// The drop-in stays for as long as the job does.
	f.must(f.driver.dropIns.apply(f.context(), &apptree.Definition{}))
	if f.show("Restart") != "no" {
		f.Error("a running job has lost its drop-in")
	}
	f.runner.Follow(&apptree.Definition{})
	f.do(job.Terminate)
	f.await("the drop-in's removal", func() bool { return f.show("Restart") == "always" })
}

func sweeping(f *fixture) {
	f.service(sleeper)
	f.start()
	f.restartRunner()
	found, err := f.runner.Leftovers(nil, nil, nil)
	if f.must(err); len(found) != 1 || found[0].ID.Name != f.spec.Name || !f.populated() {
		f.Fatalf("found %+v, populated %t", found, f.populated())
	}
	recorded := job.Recorded{Handle: job.Handle{Main: thisBoot(), Marker: claimsOn(f.spec.Unit)[0].marker}}
	if known, err := f.runner.Leftovers([]job.Recorded{recorded}, nil, nil); len(known) > 0 || err != nil {
		f.Errorf("a recorded unit is taken for a leftover: %+v, %v", known, err)
	}
	if err := found[0].End(f.context()); err != nil || f.populated() {
		f.Errorf("error %v, populated %t", err, f.populated())
	}
}

func trial(f *fixture) {
	f.cfg.Trial = true
	f.restartRunner()
	f.service(sleeper, "Restart=always")
	f.start()
	if paths := f.show("DropInPaths"); !strings.HasPrefix(paths, "/run/") {
		f.Errorf("the drop-in is %q", paths)
	}
	f.do(job.Terminate)
	f.expect(job.Exited)
	f.expectEmpty()
	f.must(f.driver.dropIns.removeAllBut(f.context(), nil))
	if paths := f.show("DropInPaths"); paths != "" {
		f.Errorf("%q is left", paths)
	}
}

func journal(f *fixture) {
	read := func(cursor string, tail, limit int) (string, string) {
		data, next, err := readLog(f.context(), f.spec.Unit, cursor, tail, limit)
		f.must(err)
		return string(data), next
	}
	nothing, first := read("", 0, 100)
	f.service("Type=notify", "NotifyAccess=all",
		`ExecStart=/bin/sh -c 'systemd-notify --ready; until [ -e {ran} ]; do sleep 0.02; done; printf "one\\ntwo\\377\\nthree\\n"; exec sleep 1000'`)
	f.start()
	f.await("systemd's own line", func() bool { text, _ := read(first, 0, 1000); return strings.Contains(text, "Started") })
	_, cursor := read("", 0, 100)
	f.must(os.WriteFile(f.ran, nil, 0o644))
	f.await("the output", func() bool { text, _ := read("", 2, 100); return text == "two\xff\nthree\n" })
	var pages []string
	for _, limit := range []int{10, 4, 100} {
		var page string
		page, cursor = read(cursor, 0, limit)
		pages = append(pages, page)
	}
	if got := strings.Join(pages, "|"); nothing != "" || got != "one\ntwo\xff\n|thr\n|" {
		f.Errorf("got %q, and before the start %q", got, nothing)
	}
}

func TestUnitThatIsToRestartIsNotAtRest(t *testing.T) {
	for sub, active := range map[string]string{
		"auto-restart": "activating", "auto-restart-queued": "activating", "dead-before-auto-restart": "inactive", "failed-before-auto-restart": "failed",
	} {
		if f := (properties{"ActiveState": dbus.MakeVariant(active), "SubState": dbus.MakeVariant(sub)}); f.phase() != deactivating {
			t.Errorf("%s has phase %d", sub, f.phase())
		}
	}
}

func TestCgroupOf(t *testing.T) {
	for want, got := range map[string]string{
		"/system.slice/a.service":                    cgroupOf("", "system.slice", "a.service"),
		"/box/a.service":                             cgroupOf("/box", "-.slice", "a.service"),
		"/system.slice/system-db.slice/db@1.service": cgroupOf("/", "system-db.slice", "db@1.service"),
		"/_cpu.slice/_memory.service":                cgroupOf("", "cpu.slice", "memory.service"),
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestNamesThatAreNoService(t *testing.T) {
	for _, name := range []string{"", "a", "../a.service", "a@.service", "a.socket", "a*.service", "a.service\n[Service]"} {
		if _, _, err := readLog(t.Context(), name, "", 1, 100); err == nil || new(units).Verify(t.Context(), &apptree.Process{Unit: name}, false) == nil {
			t.Errorf("%q was taken", name)
		}
	}
}

func strangerOnThePort(f *fixture) {
	stranger, err := net.Listen("tcp", "127.0.0.1:0")
	f.must(err)
	defer stranger.Close()
	f.spec.Ready = apptree.Ready{Kind: apptree.ReadyProbe, Probe: apptree.Probe{TCP: stranger.Addr().String()}}
	f.service(sleeper)
	f.release()
	if said := f.expect(job.Said).Detail; !strings.Contains(said, " is held by ") {
		f.Errorf("it said %q", said)
	}
	// A listener that comes later may be that of another unit, which this one has pulled in.
	f.must(stranger.Close())
	later, err := net.Listen("tcp", stranger.Addr().String())
	f.must(err)
	defer later.Close()
	f.expect(job.Ready)
}
