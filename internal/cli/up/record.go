package up

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"coppice/apptree"
	"coppice/internal/net/client"
)

// record is what a state folder remembers from one run to the next.
type record struct {
	Version int    `json:"version"`
	File    string `json:"file"`
	// Listed are the deciders that the file names. Deciders are those that run, which
	// --deciders can make fewer or more.
	Listed   []apptree.HostName `json:"listed"`
	Deciders []deciderPort      `json:"deciders"`
}

type deciderPort struct {
	Name apptree.HostName `json:"name"`
	Port int              `json:"port"`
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

// settleDeciders chooses the deciders of a new cluster. For an existing one it
// checks that the file and the flags agree with the record, since the stores tie the
// cluster to its deciders.
func (f *folder) settleDeciders(o Options) (err error) {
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
