package drivertest

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/testing/testhost"
	"coppice/internal/testing/testsystemd"
)

// A subject is one process of a kind, and the means to look at it without its driver.
type subject struct {
	// spec runs until it is stopped.
	spec *apptree.Process
	// runs reports whether anything of spec is at work.
	runs func() bool
	// crash makes the running job fail.
	crash func(job.Handle)
	// broken cannot start on this host, and the reason has the word in cause.
	broken *apptree.Process
	cause  string
	// brokenPassesVote is for a kind whose driver leaves such faults to the start.
	brokenPassesVote bool
	// talker writes words to its log when it is started.
	talker *apptree.Process
	words  string
	// teach makes spec run the script "reload" to reload, and its main process run
	// signalCounter. It is nil for a kind that is neither Reloader nor Signaller.
	teach func()
}

// A fixture makes subjects of one kind.
type fixture struct {
	// enter reports whether the suite may run in this process. If not, it has run the
	// test again in a place where it may. It is nil for a kind that needs no such place.
	enter func(*testing.T) bool
	make  func(*Runner) subject
}

// fixtures must have one for each registered kind.
var fixtures = map[apptree.Kind]fixture{
	apptree.KindCommand: {make: commandSubject},
	apptree.KindOCF:     {make: resourceSubject},
	apptree.KindAddress: {enter: enterNetwork, make: addressSubject},
	apptree.KindUnit:    {enter: enterSystemd, make: unitSubject},
}

// parentAndChild is a script of two processes, which it names in the files "pid" and "child".
// The child outlives a crash of its parent, so an Empty that comes too early shows.
const parentAndChild = "echo hello; sleep 600 & echo $$ > pid; echo $! > child; exec sleep 600"

// byPidfile looks at a subject that runs parentAndChild.
func byPidfile(r *Runner, s subject) subject {
	last := map[string]detector.Identity{}
	runs := func(file string) bool {
		text, _ := os.ReadFile(r.Path(file))
		if pid, _ := strconv.Atoi(strings.TrimSpace(string(text))); pid != last[file].PID {
			last[file], _ = detector.Identify(pid) // it may have ended
		}
		return last[file].PID != 0 && Running(last[file])
	}
	s.runs = func() bool { return runs("pid") || runs("child") }
	s.crash = func(job.Handle) { Must(r, syscall.Kill(r.IdentityIn("pid").PID, syscall.SIGKILL)) }
	return s
}

func commandSubject(r *Runner) subject {
	spec, broken := Shell(parentAndChild), Shell("")
	spec.Ready.Kind, broken.Command = apptree.ReadyExec, []string{"no-such-program"}
	return byPidfile(r, subject{spec: spec, broken: broken, cause: "no-such-program", talker: spec, words: "hello", teach: func() {
		spec.Command, spec.ReloadCommand = Shell(signalCounter).Command, []string{"/bin/sh", "reload"}
	}})
}

func resourceSubject(r *Runner) subject {
	spec := r.Agent()
	r.Write("on-start", "echo hello")
	broken := *spec
	broken.Agent.Type = "absent"
	return subject{
		spec: spec, broken: &broken, cause: "absent", talker: spec, words: "hello",
		runs:  func() bool { return Exists(r.Path("active")) },
		crash: func(job.Handle) { Must(r, os.Remove(r.Path("active"))) },
		teach: func() {
			r.Write("service", signalCounter)
			r.Write("on-start", "/bin/sh service &")
			r.Write("on-reload", "exec /bin/sh reload")
		},
	}
}

func enterNetwork(t *testing.T) bool {
	if !Isolated(t, syscall.CLONE_NEWNET) {
		return false
	}
	Must(t, netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "near"}, PeerName: "far"}))
	for _, name := range []string{"near", "far"} {
		link, err := netlink.LinkByName(name)
		Must(t, err)
		Must(t, netlink.LinkSetUp(link))
	}
	return true
}

func addressSubject(r *Runner) subject {
	spec := &apptree.Process{Name: "app", Kind: apptree.KindAddress, Address: netip.MustParsePrefix("192.0.2.7/24"), Interface: "near"}
	broken := *spec
	broken.Interface = "nowhere"
	return subject{
		// A holder writes nothing but why it fails.
		spec: spec, broken: &broken, cause: "nowhere", brokenPassesVote: true, talker: &broken, words: "nowhere",
		runs: func() bool {
			addresses, err := netlink.AddrList(nil, netlink.FAMILY_V4)
			Must(r, err)
			return slices.ContainsFunc(addresses, func(a netlink.Addr) bool { return a.IP.String() == "192.0.2.7" })
		},
		crash: func(h job.Handle) { Must(r, syscall.Kill(h.Main.PID, syscall.SIGKILL)) },
	}
}

// enterSystemd keeps the suite away from the machine's own systemd.
func enterSystemd(t *testing.T) bool {
	if testsystemd.Inside() {
		return true
	}
	testsystemd.Require(t)
	shared := testsystemd.SharedFolder(t)
	booted := testsystemd.Boot(t, testhost.New(t), "h1", shared)
	self, err := os.Executable()
	Must(t, err)
	result, err := booted.RunFor(5*time.Minute, testsystemd.Share(t, shared, self), "-test.v", "-test.run=^"+t.Name()+"$")
	if passed := strings.Count(result.Stdout, "--- PASS: "+t.Name()+"/process-tree/"); err != nil || result.Code != 0 || passed != len(duties) {
		t.Errorf("%d of %d passed, exit code %d, error %v\n%s%s", passed, len(duties), result.Code, err, strings.ReplaceAll(result.Stdout, "--- ", ""), result.Stderr)
	}
	return false
}

func unitSubject(r *Runner) subject {
	spec := &apptree.Process{
		Name: "app", Kind: apptree.KindUnit, Unit: filepath.Base(r.Dir) + ".service", Hosts: []apptree.HostName{"h1", "h2"}, StopTimeout: Patience,
	}
	r.Write("service", parentAndChild)
	text := "[Service]\nRestart=always\nWorkingDirectory=" + r.Dir + "\nExecStart=/bin/sh service\nExecReload=/bin/sh reload\n"
	Must(r, os.WriteFile("/etc/systemd/system/"+spec.Unit, []byte(text), 0o644))
	broken := *spec
	broken.Unit = "absent.service"
	return byPidfile(r, subject{spec: spec, broken: &broken, cause: "absent.service", talker: spec, words: "hello", teach: func() {
		r.Write("service", signalCounter)
	}})
}
