package unit

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap/zaptest"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/driver"
	"coppice/internal/run/host"
	"coppice/internal/run/runner"
	"coppice/internal/testing/await"
	"coppice/internal/testing/testhost"
	"coppice/internal/testing/testsystemd"
)

const patience = 30 * time.Second

// TestUnderSystemd runs this binary again, on a test host. The tests that need
// systemd are its subtests there, so that they never meet the machine's own.
func TestUnderSystemd(t *testing.T) {
	if testsystemd.Inside() {
		for _, test := range systemdTests {
			t.Run(test.name, func(t *testing.T) { test.run(newFixture(t)) })
		}
		return
	}
	testsystemd.Require(t)
	shared := testsystemd.SharedFolder(t)
	booted := testsystemd.Boot(t, testhost.New(t), "h1", shared)
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	result, err := booted.RunFor(5*time.Minute, testsystemd.Share(t, shared, self), "-test.v", "-test.run=^TestUnderSystemd$")
	t.Logf("on the host:\n%s%s", strings.ReplaceAll(result.Stdout, "--- ", ""), result.Stderr)
	if passed := strings.Count(result.Stdout, "--- PASS: TestUnderSystemd/"); err != nil || result.Code != 0 || passed != len(systemdTests) {
		t.Errorf("%d of %d passed, exit code %d, error %v", passed, len(systemdTests), result.Code, err)
	}
}

// fixture is one runner and one unit.
type fixture struct {
	*testing.T
	cfg    host.Config
	runner *runner.Runner
	driver *units
	spec   *apptree.Process
	id     job.ID
	handle job.Handle
	// ran is a file for the unit to leave traces in.
	ran string
}

var fixtures int

func newFixture(t *testing.T) *fixture {
	fixtures++
	f := &fixture{
		T: t, cfg: host.Config{Host: "h1", Dir: t.TempDir(), NoCgroups: true, Log: zaptest.NewLogger(t)}, id: job.ID{Name: "web"}, ran: t.TempDir() + "/ran",
		spec: &apptree.Process{
			Name: "web", Kind: apptree.KindUnit, Unit: fmt.Sprintf("web%d.service", fixtures), Hosts: []apptree.HostName{"h1"}, StopTimeout: patience,
		},
	}
	f.openRunner()
	t.Cleanup(func() { f.runner.Close() })
	return f
}

func (f *fixture) openRunner() {
	kind := *Kind
	kind.Open = func(h *host.Host) driver.Driver {
		f.driver = open(h)
		return f.driver
	}
	var err error
	f.runner, err = runner.New(f.cfg, driver.Kinds{&kind})
	f.must(err)
}

// destroy takes the guard's last step, which by itself must end the unit.
func (f *fixture) destroy(h job.Handle) error { return Kind.NewDestroyer().Finish(f.context(), h) }

func (f *fixture) movable() { f.spec.Hosts = []apptree.HostName{"h1", "h2"} }

func (f *fixture) restartRunner() {
	f.runner.Close()
	f.openRunner()
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) systemctl(args ...string) string {
	f.Helper()
	output, err := exec.Command("systemctl", args...).CombinedOutput()
	if err != nil {
		f.Fatalf("systemctl %q: %v\n%s", args, err, output)
	}
	return strings.TrimSpace(string(output))
}

func (f *fixture) show(property string) string {
	f.Helper()
	return f.systemctl("show", "--value", "--property", property, f.spec.Unit)
}

func (f *fixture) writeUnit(name, text string) {
	f.Helper()
	f.must(os.WriteFile("/etc/systemd/system/"+name, []byte(strings.ReplaceAll(text, "{ran}", f.ran)), 0o644))
	f.systemctl("daemon-reload")
}

// service writes the unit with these lines after [Service].
func (f *fixture) service(lines ...string) {
	f.Helper()
	f.writeUnit(f.spec.Unit, "[Service]\n"+strings.Join(lines, "\n")+"\n")
}

func (f *fixture) do(verb job.Verb) {
	f.Helper()
	if verb == job.Prepare {
		f.id.Incarnation++
	}
	f.runner.Do(job.Action{Verb: verb, ID: f.id, Spec: f.spec, Handle: f.handle, WasReady: true})
}

// expect returns the next event that is more than a remark, and fails unless it is of that kind.
func (f *fixture) expect(what job.Happening) job.Event {
	f.Helper()
	for limit := time.After(patience); ; {
		select {
		case event := <-f.runner.Events():
			if event.What == job.Prepared || event.What == job.Moved {
				f.handle = event.Handle
			}
			switch event.What {
			case what:
				return event
			case job.Moved, job.Said, job.Started, job.Unobserved, job.StartBlocked:
			default:
				f.Fatalf("got %+v, want happening %d", event, what)
			}
		case <-limit:
			f.Fatalf("happening %d did not come", what)
		}
	}
}

func (f *fixture) release() {
	f.Helper()
	f.do(job.Prepare)
	f.expect(job.Prepared)
	f.do(job.Release)
}

func (f *fixture) start() {
	f.Helper()
	f.release()
	f.expect(job.Ready)
}

func (f *fixture) expectExit(ok bool, words ...string) job.Event {
	f.Helper()
	event := f.expect(job.Exited)
	for _, word := range words {
		if event.OK != ok || !strings.Contains(event.Detail, word) {
			f.Fatalf("got OK=%t %q, want OK=%t with %q", event.OK, event.Detail, ok, word)
		}
	}
	return event
}

// expectEmpty also looks for itself.
func (f *fixture) expectEmpty() {
	f.Helper()
	f.expect(job.Empty)
	if f.populated() {
		f.Fatalf("%s still holds processes", f.handle.Cgroup)
	}
}

func (f *fixture) populated() bool {
	events, _ := os.ReadFile(f.handle.Cgroup + "/cgroup.events")
	return strings.Contains(string(events), "populated 1")
}

func (f *fixture) await(what string, done func() bool) {
	f.Helper()
	await.Until(f, what, done)
}

func (f *fixture) context() context.Context {
	ctx, cancel := context.WithTimeout(f.Context(), patience)
	f.Cleanup(cancel)
	return ctx
}

// freezeSystemd makes the test host's systemd hang.
func (f *fixture) freezeSystemd() (thaw func()) {
	const scope = "/sys/fs/cgroup/init.scope/"
	thaw = func() { f.must(os.WriteFile(scope+"cgroup.freeze", []byte("0"), 0)) }
	f.Cleanup(thaw)
	f.must(os.WriteFile(scope+"cgroup.freeze", []byte("1"), 0))
	f.await("the freezer", func() bool {
		events, _ := os.ReadFile(scope + "cgroup.events")
		return strings.Contains(string(events), "frozen 1")
	})
	return thaw
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
