package daemon

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/internal/core/decider"
	"coppice/internal/core/monitor"
	"coppice/internal/net/keys"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

// filePoll is how often a file that could not be used is read again.
const filePoll = time.Second

var storedDefinition = map[statedir.Daemon]func(map[string][]byte) (*apptree.Definition, error){
	statedir.Monitor: monitor.StoredDefinition,
	statedir.Decider: decider.StoredDefinition,
}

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

// readWithin bounds the read, and not the parsing of a large file.
func readWithin(path string, patience time.Duration) (*apptree.Definition, error) {
	source, err := begin(path, func() ([]byte, error) { return readSource(path) }).await(patience)
	if err != nil {
		return nil, err
	}
	return apptree.Parse(path, source)
}

// refusal makes a usage error of a fault in file or keys, unless another start may fare better.
func refusal(err error) error {
	if err == nil || errors.Is(err, errHangs) || shortage.Mentioned(err.Error()) {
		return err
	}
	return usageError{err}
}

// defaultHost takes a nil definition for one that cannot be read.
func defaultHost(def *apptree.Definition) apptree.HostName {
	if def != nil && len(def.HostOrder) == 1 {
		return def.HostOrder[0]
	}
	name, _ := os.Hostname() // an empty one is refused like any other stranger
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
	certified, _ := begin(dir, func() ([]apptree.HostName, error) { // keys that hang certify nobody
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

// returnOnStore lets the store stand in for a file or keys that cannot be used.
// Only a store that belongs to a cluster can.
func (s *shell) returnOnStore(kind statedir.Daemon, stored map[string][]byte, keysErr error) error {
	o := &s.options
	if o.guessed != "" {
		s.troubles.set(aboutHost, fmt.Sprintf("its file and the machine's name make it %q, but it goes by its store; start it with --host %s", o.guessed, o.Host))
	}
	if o.fileErr == nil && keysErr == nil {
		s.tellOfFile(o.File, nil)
		return nil
	}
	def, err := storedDefinition[kind](stored)
	if err != nil {
		return s.unreadable(kind, err)
	}
	if def == nil {
		// Both are needed after all, and may only have been slow.
		if errors.Is(o.fileErr, errHangs) {
			o.File, o.fileErr = readWithin(o.Config, firstPatience)
		}
		if errors.Is(keysErr, errHangs) {
			keysErr = s.loadKeys(kind, firstPatience)
		}
		return refusal(cmp.Or(o.fileErr, keysErr))
	}
	s.tellOfKeys(keysErr)
	if s.tellOfFile(o.File, o.fileErr); o.fileErr != nil {
		o.File = def
	}
	return nil
}

// tellOfFile takes the result of reading the file.
func (s *shell) tellOfFile(def *apptree.Definition, err error) {
	switch o := s.options; {
	case err != nil:
		s.troubles.set(aboutFile, fmt.Sprintf("its file cannot be used, so it goes by the definition in its store; "+
			"replace the file with what `coppice config` prints (%v)", err))
	case def.Hosts[o.Host] == nil && len(o.Local) == 0:
		s.troubles.set(aboutFile, fmt.Sprintf("its file %s does not list host %s, so it goes by the definition in its store; "+
			"replace the file with what `coppice config` prints", o.Config, o.Host))
	default:
		s.troubles.set(aboutFile, "")
	}
}

// awaitFile reads a file that was of no use at the start, until it is mended.
// Then the warning goes, and its addresses are dialled as those of any file.
func (s *shell) awaitFile() {
	o := s.options
	var last []byte
	for mended := o.fileErr == nil && (o.File.Hosts[o.Host] != nil || len(o.Local) > 0); !mended && wait.Sleep(s.ctx, filePoll); {
		complain := func(err error) { s.tellOfFile(nil, err) }
		source, err := begin(o.Config, func() ([]byte, error) { return readSource(o.Config) }).follow(s.ctx, complain)
		if s.ctx.Err() != nil || err == nil && last != nil && bytes.Equal(source, last) {
			continue
		}
		if last = source; err == nil {
			o.File, err = apptree.Parse(o.Config, source)
		}
		s.tellOfFile(o.File, err)
		if mended = err == nil && (o.File.Hosts[o.Host] != nil || len(o.Local) > 0); mended {
			s.mesh.SetFallback(o.fileEndpoints())
		}
	}
}
