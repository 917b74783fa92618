package up

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"coppice/apptree"
	"coppice/internal/daemon"
	"coppice/internal/net/keys"
	"coppice/internal/sys/atomicfile"
	"coppice/internal/sys/statedir"
)

const (
	// recordVersion is the format version of everything that `coppice up` keeps in
	// up.d.
	recordVersion     = 1
	removedHostPrefix = "former-"
	startAfresh       = "give another --state DIR, or remove this one while nothing of it runs"
)

// folder is a state folder, locked against any other `coppice up`. It keeps the
// keys, and in up.d the record and the daemons' copy of the definition.
type folder struct {
	dir  string
	lock *statedir.Held
	// mu guards the ports, which can change while daemons are being started.
	mu     sync.Mutex
	record record

	mending sync.Mutex
	// backup is nil until the first mend.
	backup backup
}

func (f *folder) ownPath(name string) string { return filepath.Join(f.dir, "up.d", name) }
func (f *folder) keys() string               { return filepath.Join(f.dir, "keys") }
func (f *folder) lockPath() string           { return filepath.Join(f.dir, "up.lock") }
func (f *folder) recordPath() string         { return f.ownPath("record.json") }

// definition is the path of the daemons' copy of the file. They read that, so that a
// half-finished edit of the original cannot keep one from restarting.
func (f *folder) definition() string { return f.ownPath("definition.toml") }

// removedHostDefinition is the path of the last definition that had this host, which
// the file no longer has. The host's monitor is started with it.
func (f *folder) removedHostDefinition(host apptree.HostName) string {
	return f.ownPath(removedHostPrefix + string(host))
}

func openFolder(state string) (*folder, error) {
	dir, err := statedir.Prepare(state)
	if err != nil {
		return nil, err
	}
	f := &folder{dir: dir}
	if err := f.checkOwner(); err != nil {
		return nil, err
	}
	var locked *statedir.LockedError
	if f.lock, err = statedir.Lock(f.lockPath()); errors.As(err, &locked) {
		return nil, fmt.Errorf("another `coppice up` (process %d) already uses the state folder %s; stop it, or give another --state DIR", locked.PID, dir)
	} else if err != nil {
		return nil, err
	}
	if err := f.readRecord(); err != nil {
		f.lock.Release()
		return nil, err
	}
	return f, nil
}

// checkOwner keeps root out of another user's cluster: it would end that user's
// daemons, run the applications as root, and leave files that the user cannot open.
func (f *folder) checkOwner() error {
	var stat syscall.Stat_t
	if syscall.Stat(f.ownPath(""), &stat) == nil && int(stat.Uid) != os.Geteuid() {
		return fmt.Errorf("the state folder %s holds the cluster of the user with id %d; run `coppice up` as that user, or give another --state DIR", f.dir, stat.Uid)
	}
	return nil
}

func (f *folder) removed() bool {
	_, err := os.Lstat(f.lockPath())
	return errors.Is(err, fs.ErrNotExist)
}

// hasStores reports whether a cluster may have been founded here.
func (f *folder) hasStores() bool {
	return len(daemonsWith(f.dir, statedir.Decider, statedir.Files.Store))+len(daemonsWith(f.dir, statedir.Monitor, statedir.Files.Store)) > 0
}

// install makes the keys and the copy of the definition.
func (f *folder) install(def *apptree.Definition) error {
	if err := os.MkdirAll(f.ownPath(""), 0o700); err != nil {
		return err
	}
	if err := keys.RenewDue(f.keys()); err != nil {
		return err
	}
	if _, err := keys.Ensure(f.keys(), def.Cluster.Name, def.HostOrder, f.deciders()); err != nil {
		return err
	}
	// Keep the old definition for each host that the new one removes. If the old one
	// cannot be read, no such host is known.
	if old, err := daemon.ReadDefinition(f.definition()); err == nil && f.hasStores() {
		for _, host := range old.HostOrder {
			if def.Hosts[host] == nil {
				if err := replaceFile(f.removedHostDefinition(host), []byte(old.Source)); err != nil {
					return err
				}
			}
		}
	}
	for _, host := range f.removedHosts() {
		if def.Hosts[host] != nil {
			if err := os.Remove(f.removedHostDefinition(host)); err != nil {
				return err
			}
		}
	}
	return replaceFile(f.definition(), []byte(def.Source))
}

// removedHosts lists the hosts that the file no longer has. They need their monitors
// until the new definition is in force, since their processes may still run.
func (f *folder) removedHosts() (hosts []apptree.HostName) {
	entries, _ := os.ReadDir(f.ownPath("")) // install has made it
	for _, entry := range entries {
		if host, ok := strings.CutPrefix(entry.Name(), removedHostPrefix); ok {
			hosts = append(hosts, apptree.HostName(host))
		}
	}
	return hosts
}

// replaceFile writes a private file durably and in one step, unless it has that
// content already.
func replaceFile(path string, data []byte) error {
	if old, err := os.ReadFile(path); err == nil && slices.Equal(old, data) {
		return nil
	}
	if err := atomicfile.Write(path, data, 0o600); err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	return nil
}

// daemonsWith lists the daemons of one kind that have a certain file in dir. file is
// a method of statedir.Files; for an empty base name it gives just the suffix.
func daemonsWith(dir string, kind statedir.Daemon, file func(statedir.Files) string) (found []statedir.Files) {
	entries, _ := os.ReadDir(dir) // openFolder has shown that it can be used
	for _, entry := range entries {
		if base, ok := strings.CutSuffix(entry.Name(), file("")); ok && strings.HasPrefix(base, string(kind)+"-") {
			found = append(found, statedir.Files(filepath.Join(dir, base)))
		}
	}
	return found
}
