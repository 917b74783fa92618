package main

import (
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"
)

// roleVariable tells the two descendants of a double fork which one they are.
const (
	roleVariable = "TRACE_APP_ROLE"
	childRole    = "child"
	orphanRole   = "orphan"
)

// leaveOrphan returns once the grandchild has written its line and lost its parent.
func leaveOrphan() {
	check(descendant(childRole).Run())
}

func descendant(role string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe")
	cmd.Args, cmd.Env = os.Args, append(os.Environ(), roleVariable+"="+role)
	cmd.Stderr = os.Stderr
	return cmd
}

func descend(role string) {
	if role == childRole {
		grandchild := descendant(orphanRole)
		grandchild.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
		recorded, err := grandchild.StdoutPipe()
		check(err)
		check(grandchild.Start())
		_, err = io.Copy(io.Discard, recorded)
		check(err)
		return
	}
	// The handler that main installed swallows SIGTERM.
	signal.Reset(syscall.SIGINT, syscall.SIGQUIT)
	record("orphan")
	check(os.Stdout.Close())
	for ticks := time.Tick(*tick); ; {
		<-ticks
		record("alive")
	}
}
