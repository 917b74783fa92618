package testmachine

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testdir"
)

func TestATestKillsItsOwnProcessesAndNoOthers(t *testing.T) {
	dir := testdir.New(t)
	// The name of the test's folder also names its cgroup, and so must be unique.
	name := filepath.Base(dir.Path("")) + "-own"
	dir.Write(name+"/below/file", "")
	dir.Write(name+"-neighbour/file", "")
	start := func(t *testing.T, cmd *exec.Cmd) *exec.Cmd {
		expect.Assertions{T: t}.Must(cmd.Start())
		return cmd
	}
	sleepIn := func(folder string) *exec.Cmd {
		cmd := exec.Command("sleep", "600")
		cmd.Dir = dir.Path(folder)
		return cmd
	}
	neighbour := start(t, sleepIn(name+"-neighbour"))
	defer func() { _, _ = neighbour.Process.Kill(), neighbour.Wait() }()

	var own []*exec.Cmd
	t.Run("the test", func(t *testing.T) {
		p := newProcesses(t, dir.Path(name))
		marked := sleepIn("")
		p.claim(marked)
		marked.Dir = "/"
		own = []*exec.Cmd{start(t, marked), start(t, sleepIn(name+"/below"))}
		await.Until(t, "both are found, and no other", func() bool { return len(p.All()) == len(own) })
		expect.Equal(t, "the neighbour counts as the test's", p.Alive(neighbour.Process.Pid), false)
	})
	for _, cmd := range own {
		expect.Equal(t, "the end of one of its own", fmt.Sprint(cmd.Wait()), "signal: killed")
	}
	expect.Assertions{T: t}.Must(neighbour.Process.Signal(syscall.SIGTERM))
	expect.Equal(t, "the end of the neighbour", fmt.Sprint(neighbour.Wait()), "signal: terminated")
}
