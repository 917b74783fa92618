package process

import (
	"fmt"
	"os"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"coppice/detector"
)

// minding matches a script that sees to its children itself: it has a trap, or a job in the background.
var minding = regexp.MustCompile(`\btrap\s|[^&<>]&(\s|\)|$)`)

// SignalBelowShell is for a signal that is meant for the main process. If that is only the shell
// of a string command, which passes nothing on, it signals the programs that the shell waits for.
// It reports whether there were any. Any goroutine may call it.
func (j *Job) SignalBelowShell(sig unix.Signal) (signalled bool) {
	return signalEach(j.belowShell(), sig)
}

func (j *Job) belowShell() (programs []detector.Identity) {
	argv, main := j.Spec.Command, j.Processes.Main()
	if main == nil || len(argv) != 3 || argv[0] != "/bin/sh" || argv[1] != "-c" || minding.MatchString(argv[2]) {
		return nil
	}
	shell := j.Processes.MainPID()
	if now, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", shell)); string(now) != strings.Join(argv, "\x00")+"\x00" {
		return nil // it has done an exec, or another process has become the main one
	}
	members, _ := j.Processes.Members() // without them the shell is all that can be signalled
	for _, member := range members {
		if member.Parent == shell {
			programs = append(programs, member.Identity)
		}
	}
	return programs
}

func signalEach(ids []detector.Identity, sig unix.Signal) (signalled bool) {
	for _, id := range ids {
		if p, err := detector.Open(id); err == nil {
			signalled = p.Signal(sig) == nil || signalled
			p.Close()
		}
	}
	return signalled
}
