package monitor

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

// The keys of a monitor's store. Values are CBOR, but for the definition's text.
const (
	stateKey      = "monitor"
	definitionKey = "definition"
	recordPrefix  = "process/"
)

type savedState struct {
	// Boot counts the monitor's runs.
	Boot      uint64          `cbor:"1,keyasint,omitempty"`
	Cluster   wire.ClusterID  `cbor:"2,keyasint,omitempty"`
	DefinedAt uint64          `cbor:"3,keyasint,omitempty"`
	Deciders  wire.DeciderSet `cbor:"4,keyasint,omitempty"`
}

// record is what outlives a monitor of each process's newest incarnation. It is
// durable before the exec, so an incarnation starts at most once, and a crash of
// the monitor neither loses nor doubles it.
type record struct {
	ID     job.ID           `cbor:"1,keyasint,omitempty"`
	Epoch  uint64           `cbor:"2,keyasint,omitempty"`
	Spec   *apptree.Process `cbor:"3,keyasint,omitempty"`
	Handle job.Handle       `cbor:"4,keyasint,omitempty"`
	Ready  bool             `cbor:"5,keyasint,omitempty"`
	// Ending is Crashed or Down once the incarnation has ended or is being stopped.
	Ending    aggregate.State `cbor:"6,keyasint,omitempty"`
	Reason    string          `cbor:"7,keyasint,omitempty"`
	Blameless bool            `cbor:"8,keyasint,omitempty"`
	Unsure    bool            `cbor:"9,keyasint,omitempty"`
	Hopeless  recovery.Reach  `cbor:"10,keyasint,omitempty"`
	// Heartbeat is the period that the process has asked for, if it has.
	Heartbeat *time.Duration `cbor:"11,keyasint,omitzero"`
	Gone      bool           `cbor:"12,keyasint,omitempty"`
	// Disowned marks what was started for a cluster that the monitor has left.
	Disowned bool `cbor:"13,keyasint,omitempty"`
	// Reprieve is how long after the lease's end the guard may feed the watchdog while it stops.
	Reprieve time.Duration `cbor:"14,keyasint,omitempty"`
}

// storeContents is what earlier runs have left in the store.
type storeContents struct {
	saved savedState
	// def is the file's definition if none is stored.
	def *apptree.Definition
	// records is sorted by name.
	records []record
}

func decodeStore(stored map[string][]byte, file *apptree.Definition) (storeContents, error) {
	contents := storeContents{def: file}
	for _, key := range slices.Sorted(maps.Keys(stored)) {
		var err error
		switch data := stored[key]; {
		case key == stateKey:
			contents.saved, err = wire.DecodeWhole[savedState](data)
		case key == definitionKey && string(data) != file.Source:
			contents.def, err = StoredDefinition(stored)
		case strings.HasPrefix(key, recordPrefix):
			var r record
			if r, err = wire.DecodeWhole[record](data); err == nil && !r.Gone && r.Spec == nil {
				err = errors.New("it does not say how to stop the process")
			}
			contents.records = append(contents.records, r)
		}
		if err != nil {
			return storeContents{}, fmt.Errorf("its %s cannot be read: %w", key, err)
		}
	}
	return contents, nil
}

// StoredDefinition returns the definition in a monitor's store, or nil if it has none yet.
func StoredDefinition(stored map[string][]byte) (*apptree.Definition, error) {
	source, ok := stored[definitionKey]
	if !ok {
		return nil, nil
	}
	return apptree.Parse("the stored definition", source)
}

// store encodes what must outlive the monitor, and knows how much of it is
// durable. Nothing waits for the disk here: a failed or hanging write becomes a fault.
type store struct {
	clock  *clock
	log    *outbox
	writes writebatch.Batcher
}

func (s *store) putState(state savedState) { s.writes.Put(s.clock.now, stateKey, wire.Encode(state)) }

func (s *store) putDefinition(def *apptree.Definition) {
	s.writes.Put(s.clock.now, definitionKey, []byte(def.Source))
}

func (s *store) deleteDefinition() { s.writes.Put(s.clock.now, definitionKey, nil) }

func (s *store) putRecord(r record) {
	s.writes.Put(s.clock.now, recordPrefix+string(r.ID.Name), wire.Encode(r))
}

func (s *store) deleteRecord(name apptree.Name) {
	s.writes.Put(s.clock.now, recordPrefix+string(name), nil)
}

// sync asks for all changes so far to be written at once.
func (s *store) sync() writebatch.Mark { return s.writes.Sync() }

func (s *store) isDurable(mark writebatch.Mark) bool { return s.writes.Durable(mark) }

// flush is sync, and reports whether all is written that can be.
func (s *store) flush() bool {
	s.sync()
	return s.writes.Clean() || s.writes.Err() != nil
}

func (s *store) nextWrite(now time.Duration) writebatch.Changes { return s.writes.Next(now) }

func (s *store) deadline() (time.Duration, bool) { return s.writes.Deadline() }

// written takes the result of a write. It logs only the first failure, and the recovery.
func (s *store) written(now time.Duration, err error) {
	failed := s.writes.Err() != nil
	s.writes.Done(now, err)
	if err != nil && !failed {
		s.log.warn("%s", s.writeError())
	} else if err == nil && failed {
		s.log.note("the store can be written again")
	}
}

// writeError is empty unless the last write has failed.
func (s *store) writeError() string {
	if err := s.writes.Err(); err != nil {
		return fmt.Sprintf("its monitor starts nothing while its store cannot be written; free or repair the disk (%v)", err)
	}
	return ""
}

// fault is empty unless the last write has failed, or the present one hangs.
func (s *store) fault(timing lease.Timing) string {
	if s.writes.Err() == nil && s.writes.Waited(s.clock.now) > max(timing.Lease(), time.Second) {
		return "its monitor starts nothing while a write to its store hangs; check the disk"
	}
	return s.writeError()
}
