package process

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"coppice/detector"
)

var (
	trap      = regexp.MustCompile(`\btrap\s`)
	quoted    = regexp.MustCompile(`(?s)\\.|'[^']*'|"(\\.|[^"\\])*"`)
	ampersand = regexp.MustCompile(`[^&<>|]&([^&>]|$)`)
)

func hasBackgroundJob(script string) bool {
	return ampersand.MatchString(quoted.ReplaceAllString(script, "_"))
}

// SignalBelowShell is for a signal that is meant for the main process. If that is only the shell
// of a string command, which passes nothing on, it signals the programs that the shell waits for,
// of a pipeline only the first. It reports whether there were any. Any goroutine may call it.
func (j *Job) SignalBelowShell(sig unix.Signal) (signalled bool) {
	return signalEach(j.belowShell(), sig)
}

// belowShell is empty for a script that sees to its children itself, with a trap or a job in the background.
func (j *Job) belowShell() (programs []detector.Identity) {
	script, runs := j.script()
	if !runs || trap.MatchString(script) || hasBackgroundJob(script) {
		return nil
	}
	children, _ := j.childrenOfMain() // without them the shell is all that can be signalled
	for _, child := range children {
		if !readsFromAny(child, children) {
			programs = append(programs, child.Identity)
		}
	}
	return programs
}

// script returns the text of a string command, and whether the main process is still its shell.
// It is not after an exec, or once another process has become the main one.
func (j *Job) script() (text string, runs bool) {
	argv := j.Spec.Command
	if j.Processes.Main() == nil || len(argv) != 3 || argv[0] != "/bin/sh" || argv[1] != "-c" {
		return "", false
	}
	now, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", j.Processes.MainPID()))
	return argv[2], string(now) == strings.Join(argv, "\x00")+"\x00"
}

func (j *Job) childrenOfMain() ([]detector.Entry, error) {
	main := j.Processes.MainPID()
	members, err := j.Processes.Members()
	return slices.DeleteFunc(members, func(e detector.Entry) bool { return e.Parent != main }), err
}

// readsFromAny reports whether reader comes after one of the writers in a pipeline.
func readsFromAny(reader detector.Entry, writers []detector.Entry) bool {
	input := openFile(reader.PID, unix.Stdin)
	return strings.HasPrefix(input, "pipe:") && slices.ContainsFunc(writers, func(w detector.Entry) bool {
		return w.PID != reader.PID && (openFile(w.PID, unix.Stdout) == input || openFile(w.PID, unix.Stderr) == input)
	})
}

// openFile is empty if the descriptor cannot be seen.
func openFile(pid, descriptor int) string {
	name, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", pid, descriptor))
	return name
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
