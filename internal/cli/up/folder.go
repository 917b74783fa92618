package up

import (
	"encoding/json"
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
	"coppice/internal/net/client"
	"coppice/internal/net/keys"
	"coppice/internal/sys/statedir"
)

const (
	// recordVersion stands for all that `coppice up` keeps in up.d.
	recordVersion = 1
	formerPrefix  = "former-"
	startAfresh   = "give another --state DIR, or remove this one while nothing of it runs"
)

// record is what a state folder remembers from one run to the next.
type record struct {
	Version int    `json:"version"`
	File    string `json:"file"`
	// Listed are the file's deciders, and Deciders those that run.
	Listed   []apptree.HostName `json:"listed"`
	Deciders []deciderPort      `json:"deciders"`
}

type deciderPort struct {
	Name apptree.HostName `json:"name"`
	Port int              `json:"port"`
}

// folder is a locked state folder.
type folder struct {
	dir  string
	lock *statedir.Held
	// mu guards the ports, which can change while daemons are being started.
	mu     sync.Mutex
	record record
	copies copies
}

func (f *folder) own(name string) string { return filepath.Join(f.dir, "up.d", name) }
func (f *folder) keys() string           { return filepath.Join(f.dir, "keys") }
func (f *folder) lockPath() string       { return filepath.Join(f.dir, "up.lock") }
func (f *folder) recordPath() string     { return f.own("record.json") }

// definition is the daemons' copy of the file, which no edit can break.
func (f *folder) definition() string { return f.own("definition.toml") }

// former is the last definition that had a host which the file no longer has.
func (f *folder) former(host apptree.HostName) string { return f.own(formerPrefix + string(host)) }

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
	if syscall.Stat(f.own(""), &stat) == nil && int(stat.Uid) != os.Geteuid() {
		return fmt.Errorf("the state folder %s holds the cluster of the user with id %d; run `coppice up` as that user, or give another --state DIR", f.dir, stat.Uid)
	}
	return nil
}

func (f *folder) removed() bool {
	_, err := os.Lstat(f.lockPath())
	return errors.Is(err, fs.ErrNotExist)
}

func (f *folder) readRecord() error {
	data, err := os.ReadFile(f.recordPath())
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	}
	err = json.Unmarshal(data, &f.record)
	switch {
	case f.record.Version > recordVersion:
		return fmt.Errorf("%s has format version %d, and this program reads up to %d; run the newer version of Coppice that wrote it",
			f.recordPath(), f.record.Version, recordVersion)
	case err != nil || f.record.Version < 1 || len(f.record.Deciders) == 0:
		return fmt.Errorf("%s is damaged; restore it, %s", f.recordPath(), startAfresh)
	}
	return nil
}

func (f *folder) saveRecord() error {
	data, err := json.MarshalIndent(f.record, "", "  ")
	if err != nil {
		return err
	}
	return replaceFile(f.recordPath(), append(data, '\n'))
}

// hasStores reports whether a cluster may have been founded here.
func (f *folder) hasStores() bool {
	return len(daemonsWith(f.dir, statedir.Decider, statedir.Files.Store))+len(daemonsWith(f.dir, statedir.Monitor, statedir.Files.Store)) > 0
}

// plan settles the deciders, which cannot change once they have stores.
func (f *folder) plan(o Options) (err error) {
	listed := o.Definition.Cluster.Deciders
	switch r := &f.record; {
	case client.DeciderFolder(f.dir) != f.dir:
		return fmt.Errorf("the state folder %s is that of this host's decider service; give another --state DIR", f.dir)
	case !f.hasStores():
		*r = record{Version: recordVersion, Listed: listed, Deciders: chooseDeciders(o.Definition, o.Deciders)}
	case r.Version == 0:
		return fmt.Errorf("the state folder %s holds the stores of daemons that were started by hand; give another --state DIR", f.dir)
	case !slices.Equal(r.Listed, listed):
		return fmt.Errorf("the state folder %s belongs to %s, whose deciders are %s, and %s has %s; %s",
			f.dir, r.File, join(r.Listed), o.File, join(listed), startAfresh)
	case o.Deciders != 0 && o.Deciders != len(r.Deciders):
		return fmt.Errorf("the cluster in %s was founded with --deciders %d, which cannot become %d; leave the flag out, %s",
			f.dir, len(r.Deciders), o.Deciders, startAfresh)
	}
	f.record.File, err = filepath.Abs(o.File)
	return err
}

// chooseDeciders takes the file's first deciders, and adds witnesses up to count.
func chooseDeciders(def *apptree.Definition, count int) (deciders []deciderPort) {
	if count == 0 {
		count = len(def.Cluster.Deciders)
	}
	for _, name := range def.Cluster.Deciders[:min(count, len(def.Cluster.Deciders))] {
		deciders = append(deciders, deciderPort{Name: name})
	}
	for i := 1; len(deciders) < count; i++ {
		if name := apptree.HostName(fmt.Sprintf("witness-%d", i)); def.Hosts[name] == nil {
			deciders = append(deciders, deciderPort{Name: name})
		}
	}
	return deciders
}

func (f *folder) deciders() (names []apptree.HostName) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, decider := range f.record.Deciders {
		names = append(names, decider.Name)
	}
	return names
}

// install makes the keys and the copy of the definition.
func (f *folder) install(def *apptree.Definition) error {
	if err := os.MkdirAll(f.own(""), 0o700); err != nil {
		return err
	}
	if err := keys.RenewDue(f.keys()); err != nil {
		return err
	}
	if _, err := keys.Ensure(f.keys(), def.Cluster.Name, def.HostOrder, f.deciders()); err != nil {
		return err
	}
	// A copy that cannot be read names no host to look after.
	if old, err := daemon.ReadDefinition(f.definition()); err == nil && f.hasStores() {
		for _, host := range old.HostOrder {
			if def.Hosts[host] == nil {
				if err := replaceFile(f.former(host), []byte(old.Source)); err != nil {
					return err
				}
			}
		}
	}
	for _, host := range f.formerHosts() {
		if def.Hosts[host] != nil {
			if err := os.Remove(f.former(host)); err != nil {
				return err
			}
		}
	}
	return replaceFile(f.definition(), []byte(def.Source))
}

// formerHosts need their monitors until the new definition is in force, since
// their processes may still run.
func (f *folder) formerHosts() (hosts []apptree.HostName) {
	entries, _ := os.ReadDir(f.own("")) // install has made it
	for _, entry := range entries {
		if host, ok := strings.CutPrefix(entry.Name(), formerPrefix); ok {
			hosts = append(hosts, apptree.HostName(host))
		}
	}
	return hosts
}

// replaceFile leaves the old content or the new, whatever happens.
func replaceFile(path string, data []byte) error {
	if old, err := os.ReadFile(path); err == nil && slices.Equal(old, data) {
		return nil
	}
	draft, err := os.CreateTemp(filepath.Dir(path), ".draft-")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	_, err = draft.Write(data)
	if err = errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	if err := os.Rename(draft.Name(), path); err != nil {
		return err
	}
	parent, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer parent.Close()
	return parent.Sync()
}

// daemonsWith lists the daemons of one kind that have a certain file in dir.
func daemonsWith(dir string, kind statedir.Daemon, file func(statedir.Files) string) (found []statedir.Files) {
	entries, _ := os.ReadDir(dir) // openFolder has shown that it can be used
	for _, entry := range entries {
		if base, ok := strings.CutSuffix(entry.Name(), file("")); ok && strings.HasPrefix(base, string(kind)+"-") {
			found = append(found, statedir.Files(filepath.Join(dir, base)))
		}
	}
	return found
}
