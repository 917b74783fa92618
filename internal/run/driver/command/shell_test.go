package command_test

import (
	"syscall"
	"testing"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
)

func TestStoppingOfAWorkerIsIgnored(t *testing.T) {
	worker := Notify("STOPPING=1", "WATCHDOG=1")
	for name, script := range map[string]string{
		"below the shell's program": "sh master; true",
		"in the background":         worker + " & sleep 600; true",
		"of a program":              "(" + AwaitFile("go") + "; " + worker + ") & exec sleep 600",
	} {
		t.Run(name, func(t *testing.T) {
			r := NewRunner(t, "process-tree")
			r.Write("master", worker+"; exec sleep 600")
			spec := Shell(script)
			spec.Heartbeat = time.Minute
			id, _ := r.Launch(spec, job.Ready)
			r.Touch("go")
			r.Expect(id, job.Heartbeat)
		})
	}
}

func TestSignalReachesTheProgramOfAStringCommand(t *testing.T) {
	for name, script := range map[string]string{
		"list":             "sh app; true",
		"quoted ampersand": "sh app 'a&b' 2>&1; true",
		"pipeline":         "sh app | tee copy",
	} {
		t.Run(name, func(t *testing.T) {
			r := NewRunner(t, "process-tree")
			r.Write("app", `trap "echo signalled" USR1; echo trapping; while :; do sleep 0.01; done`)
			id, _ := r.Launch(Shell(script), job.Ready)
			r.AwaitLog("trapping")
			Must(t, r.Signal(t.Context(), id, syscall.SIGUSR1))
			r.AwaitLog("signalled")
			r.ExpectQuiet(id)
		})
	}
}

func TestAShellWithABackgroundJobGetsTheReloadSignalItself(t *testing.T) {
	r := NewRunner(t, "process-tree")
	r.Write("traps", `trap "echo >signalled" USR1`)
	r.Write("app", "echo running; exec sleep 600")
	spec := Shell(". ./traps; sh app &wait; wait")
	spec.ReloadSignal = "USR1"
	id, _ := r.Launch(spec, job.Ready)
	r.AwaitLog("running")
	Must(t, r.Reload(t.Context(), id))
	await.Until(t, "the shell's trap", func() bool { return Exists(r.Path("signalled")) })
}
