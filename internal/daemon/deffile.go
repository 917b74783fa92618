package daemon

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/wait"
)

// filePoll is how often a file that could not be used is read again.
const filePoll = time.Second

// definitionFile shows as a trouble that a daemon's definition file is of no use
// to it, until the file is repaired.
type definitionFile struct {
	path string
	host apptree.HostName
	// mayOmitHost is for `coppice up`, whose extra deciders are in no file.
	mayOmitHost bool
	troubles    *troubles
}

func (f definitionFile) suits(def *apptree.Definition) bool {
	return def.Hosts[f.host] != nil || f.mayOmitHost
}

// showResult sets or clears the trouble, after a read of the file.
func (f definitionFile) showResult(def *apptree.Definition, err error) {
	switch {
	case err != nil:
		f.troubles.set(aboutFile, fmt.Sprintf("its file cannot be used, so it goes by the definition in its store; "+
			"replace the file with what `coppice config` prints (%v)", err))
	case !f.suits(def):
		f.troubles.set(aboutFile, fmt.Sprintf("its file %s does not list host %s, so it goes by the definition in its store; "+
			"replace the file with what `coppice config` prints", f.path, f.host))
	default:
		f.troubles.set(aboutFile, "")
	}
}

// awaitRepair reads the file until it suits this daemon. It returns nil if ctx ends first.
func (f definitionFile) awaitRepair(ctx context.Context) *apptree.Definition {
	var last []byte
	for wait.Sleep(ctx, filePoll) {
		complain := func(err error) { f.showResult(nil, err) }
		source, err := beginRead(f.path, func() ([]byte, error) { return readSource(f.path) }).awaitWhile(ctx, complain)
		if ctx.Err() != nil || err == nil && last != nil && bytes.Equal(source, last) {
			continue
		}
		var def *apptree.Definition
		if last = source; err == nil {
			def, err = apptree.Parse(f.path, source)
		}
		if f.showResult(def, err); err == nil && f.suits(def) {
			return def
		}
	}
	return nil
}

// ReadDefinition reads and checks a definition file.
func ReadDefinition(path string) (*apptree.Definition, error) {
	data, err := readSource(path)
	if err != nil {
		return nil, err
	}
	return apptree.Parse(path, data)
}

func readSource(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the definition: %w", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, apptree.MaxFileBytes+1))
	if err != nil {
		return nil, fmt.Errorf("cannot read the definition: %w", err)
	}
	return data, nil
}

// readWithin bounds the read, and not the parsing of a large file.
func readWithin(path string, patience time.Duration) (*apptree.Definition, error) {
	source, err := beginRead(path, func() ([]byte, error) { return readSource(path) }).await(patience)
	if err != nil {
		return nil, err
	}
	return apptree.Parse(path, source)
}
