package up

import (
	"os"
	"path/filepath"
)

// launcher makes the daemons' command lines. It makes them anew for each start,
// since the ports and the program's file may have changed.
type launcher struct {
	folder *folder
	binary string
}

func (l launcher) commandLine(c *child) []string {
	args := []string{
		l.program(), string(c.kind), "--host", string(c.host), "--config", c.config, "--keys", l.folder.keys(), "--state", l.folder.dir,
		"--dir", filepath.Dir(l.folder.record.File), "--supervised",
	}
	for _, endpoint := range l.folder.endpoints() {
		args = append(args, localFlag, endpoint.String())
	}
	return args
}

// program prefers the file on disk to the running image, so that a restarted daemon
// runs an upgraded release.
func (l launcher) program() string {
	if _, err := os.Stat(l.binary); err != nil {
		return "/proc/self/exe"
	}
	return l.binary
}
