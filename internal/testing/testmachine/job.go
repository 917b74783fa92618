package testmachine

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"coppice/internal/testing/expect"
	"coppice/internal/testing/testdir"
)

// Job is a program in the background, in a process group of its own like a shell's job.
type Job struct {
	assert    expect.Assertions
	files     testdir.Dir
	processes *Processes
	cmd       *exec.Cmd
	log       string // its name in files
	ended     chan struct{}
}

func startJob(assert expect.Assertions, files testdir.Dir, processes *Processes, cmd *exec.Cmd, logName string, stdout *os.File) *Job {
	assert.T.Helper()
	log, err := os.Create(files.Path(logName))
	assert.Must(err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = cmp.Or(stdout, log), log
	processes.start(cmd)
	j := &Job{assert, files, processes, cmd, logName, make(chan struct{})}
	go func() {
		defer close(j.ended)
		_ = cmd.Wait() // Wait reads the result from cmd.ProcessState.
	}()
	return j
}

func (j *Job) isUp() bool { return len(j.cmd.Args) > 1 && j.cmd.Args[1] == "up" }

// PID returns that of the program.
func (j *Job) PID() int { return j.cmd.Process.Pid }

// Output returns what the program has printed so far.
func (j *Job) Output() string { return j.files.Read(j.log) }

// AwaitOutput waits until the program has printed the phrase.
func (j *Job) AwaitOutput(phrase string) {
	j.assert.T.Helper()
	j.assert.Await(fmt.Sprintf("%s has %q", j.log, phrase), func() bool { return strings.Contains(j.Output(), phrase) })
}

// Ended reports whether the program has ended.
func (j *Job) Ended() bool {
	select {
	case <-j.ended:
		return true
	default:
		return false
	}
}

// Signal signals the process group, as a terminal does. After SIGSTOP it waits until the program stands still.
func (j *Job) Signal(signal syscall.Signal) {
	j.assert.T.Helper()
	if j.Ended() {
		j.assert.T.Fatalf("%q has already ended: %v", j.cmd.Args, j.cmd.ProcessState)
	}
	j.assert.Must(syscall.Kill(-j.PID(), signal))
	if signal == syscall.SIGSTOP {
		j.processes.awaitStopped(j.PID())
	}
}

// Wait returns the program's exit code, or -1 if a signal has ended it.
func (j *Job) Wait() (code int) {
	j.assert.T.Helper()
	j.assert.Await(fmt.Sprintf("%q has ended", j.cmd.Args), j.Ended)
	return j.cmd.ProcessState.ExitCode()
}

// Exits is Wait, and requires that code.
func (j *Job) Exits(code int) {
	j.assert.T.Helper()
	expect.Equal(j.assert.T, fmt.Sprintf("the exit code of %q", j.cmd.Args), j.Wait(), code)
}

// Kill kills the program alone, if it still runs, and waits for its end.
func (j *Job) Kill() {
	j.assert.T.Helper()
	if err := j.cmd.Process.Kill(); !errors.Is(err, os.ErrProcessDone) {
		j.assert.Must(err)
	}
	j.Wait()
}

// Stop signals `coppice up`, which must exit with 0 and leave nothing behind.
func (j *Job) Stop(signal syscall.Signal) {
	j.assert.T.Helper()
	j.Signal(signal)
	j.Exits(0)
	j.processes.NoneLeft()
}
