package statedir

import (
	"os"
	"path/filepath"
	"strings"

	"coppice/apptree"
)

// Daemon is one kind of Coppice's own processes. Each has its own files, so any
// number of them can share a state folder.
type Daemon string

// The daemons.
const (
	Monitor Daemon = "monitor"
	Decider Daemon = "decider"
	Guard   Daemon = "guard"
)

// Files names the files of one daemon in a state folder.
type Files string

// FilesOf returns the files of a host's daemon.
func FilesOf(dir string, daemon Daemon, host apptree.HostName) Files {
	return Files(filepath.Join(dir, string(daemon)+"-"+string(host)))
}

// Store is the daemon's durable state.
func (f Files) Store() string { return string(f) + ".db" }

// Lock is held while the daemon runs.
func (f Files) Lock() string { return string(f) + ".lock" }

// Socket is where the daemon serves this machine.
func (f Files) Socket() string { return string(f) + socketSuffix }

// Revival says how to start the daemon again. It is absent after a deliberate stop.
func (f Files) Revival() string { return string(f) + ".run" }

// Alerts says which alerts a decider has delivered.
func (f Files) Alerts() string { return string(f) + ".alerts" }

// Folder holds a monitor's FIFOs and its processes' logs.
func (f Files) Folder() string { return string(f) + ".d" }

const socketSuffix = ".sock"

// Hosts lists, in order, the hosts whose daemon of that kind has ever served in the folder.
func Hosts(dir string, daemon Daemon) ([]apptree.HostName, error) {
	return hostsWith(dir, daemon, socketSuffix)
}

// HostsWithStores lists, in order, the hosts whose daemon of that kind has a store in the folder.
func HostsWithStores(dir string, daemon Daemon) ([]apptree.HostName, error) {
	return hostsWith(dir, daemon, Files("").Store())
}

func hostsWith(dir string, daemon Daemon, suffix string) (hosts []apptree.HostName, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		rest, isDaemon := strings.CutPrefix(entry.Name(), string(daemon)+"-")
		if host, ok := strings.CutSuffix(rest, suffix); isDaemon && ok {
			hosts = append(hosts, apptree.HostName(host))
		}
	}
	return hosts, err
}
