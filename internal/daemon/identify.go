package daemon

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"

	"coppice/apptree"
	"coppice/internal/net/keys"
	"coppice/internal/sys/statedir"
)

// hasStore also says yes if the folder cannot be looked into until its mode is mended.
func hasStore(dir string, kind statedir.Daemon, host apptree.HostName) bool {
	_, err := os.Lstat(statedir.FilesOf(dir, kind, host).Store())
	return err == nil || errors.Is(err, fs.ErrPermission)
}

// identify reads the file, and settles which host this is. A daemon that has a
// store needs neither the file nor the machine's name for that.
func (o *Options) identify(kind statedir.Daemon) error {
	stores := []apptree.HostName{o.Host}
	if o.Host == "" {
		stores, _ = statedir.HostsWithStores(o.State, kind) // the folder may not be there yet
	}
	if o.Rejoin || len(stores) == 0 || !hasStore(o.State, kind, stores[0]) {
		var err error
		if o.File, err = ReadDefinition(o.Config); err != nil {
			return err
		}
	} else {
		o.File, o.fileErr = readWithin(o.Config, startPatience)
	}
	if o.Host != "" {
		return nil
	}
	guess := defaultHost(o.File)
	if o.Host = o.hostAmong(kind, stores, guess); o.Host != guess && o.File != nil {
		o.guessed = guess
	}
	if !slices.Contains(stores, o.Host) {
		return o.fileErr
	}
	return nil
}

// defaultHost takes a nil definition for one that cannot be read.
func defaultHost(def *apptree.Definition) apptree.HostName {
	if def != nil && len(def.HostOrder) == 1 {
		return def.HostOrder[0]
	}
	name, _ := os.Hostname() // an empty one is refused like any other unknown name
	if short, _, _ := strings.Cut(name, "."); def == nil || def.Hosts[apptree.HostName(name)] == nil {
		name = short
	}
	return apptree.HostName(name)
}

// hostAmong prefers the host of a store to the guess. The keys choose among several
// stores, and also tell a machine that was cloned with the store of another.
func (o *Options) hostAmong(kind statedir.Daemon, stores []apptree.HostName, guess apptree.HostName) apptree.HostName {
	if len(stores) == 0 || slices.Equal(stores, []apptree.HostName{guess}) {
		return guess
	}
	dir := o.Keys
	certified, _ := beginRead(dir, func() ([]apptree.HostName, error) { // keys that hang certify nobody
		return slices.DeleteFunc(append(slices.Clone(stores), guess), func(host apptree.HostName) bool {
			return !keys.Holds(dir, keys.Identity{Role: keys.Role(kind), Host: host})
		}), nil
	}).await(startPatience)
	if len(certified) == 0 {
		certified = stores
	}
	certified = slices.DeleteFunc(slices.Clone(certified), func(host apptree.HostName) bool { return !slices.Contains(stores, host) })
	if len(certified) == 1 {
		return certified[0]
	}
	return guess
}
