package fence

import (
	"context"
	"os"

	"coppice/internal/sys/spawn"
)

// processGroup is a process group that is killed when this process ends. A
// parent-death signal would spare the agent's children, and one of those could
// switch off a host that has since been readmitted.
type processGroup struct {
	// leader's pid is the group's id, which cannot be reused before close reaps it.
	leader   *spawn.Child
	lifeline *os.File
}

func newProcessGroup(ctx context.Context) (*processGroup, error) {
	input, lifeline, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer input.Close()
	leader, err := spawn.Program{
		Path: "/bin/sh", Args: []string{"/bin/sh", "-c", "trap '' HUP INT TERM; read -r _; kill -s KILL 0"},
		Env: []string{}, Files: []*os.File{input},
	}.Start(ctx)
	if err != nil {
		lifeline.Close()
		return nil, err
	}
	return &processGroup{leader, lifeline}, nil
}

func (g *processGroup) close() {
	g.leader.Kill()
	_ = g.lifeline.Close()
	_ = g.leader.Wait() // it was killed
}
