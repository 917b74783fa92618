package fence

import (
	"context"
	"os"

	"coppice/internal/sys/spawn"
)

// processGroup is a process group that is killed when this process ends. Its leader is
// a shell that waits for a pipe from this process to close, and then kills the group.
// A parent-death signal would spare the agent's children, and one of those could
// switch off a host that has since been readmitted.
type processGroup struct {
	// leader's pid is the group's id, which cannot be reused before close reaps it.
	leader *spawn.Child
	pipe   *os.File
}

func newProcessGroup(ctx context.Context) (*processGroup, error) {
	input, pipe, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer input.Close()
	leader, err := spawn.Program{
		Path: "/bin/sh", Args: []string{"/bin/sh", "-c", "trap '' HUP INT TERM; read -r _; kill -s KILL 0"},
		Env: []string{}, Files: []*os.File{input},
	}.Start(ctx)
	if err != nil {
		pipe.Close()
		return nil, err
	}
	return &processGroup{leader, pipe}, nil
}

func (g *processGroup) close() {
	g.leader.Kill()
	_ = g.pipe.Close()
	_ = g.leader.Wait() // it was killed
}
