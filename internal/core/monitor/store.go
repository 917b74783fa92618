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
	"coppice/internal/core/wire"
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
	// Reprieve is that of its goal, for the guard.
	Reprieve time.Duration `cbor:"14,keyasint,omitempty"`
}

func (m *Monitor) save() { m.journal.Put(m.now, stateKey, wire.Encode(m.saved)) }

func (m *Monitor) keep(c *instance) {
	m.journal.Put(m.now, recordPrefix+string(c.ID.Name), wire.Encode(c.record))
}

func (m *Monitor) forget(name apptree.Name) {
	delete(m.copies, name)
	delete(m.row.Processes, name)
	m.journal.Put(m.now, recordPrefix+string(name), nil)
}

func (m *Monitor) load(stored map[string][]byte) error {
	for _, key := range slices.Sorted(maps.Keys(stored)) {
		if err := m.loadValue(key, stored[key]); err != nil {
			return fmt.Errorf("its %s cannot be read: %w", key, err)
		}
	}
	if m.cfg.Rejoin {
		m.saved, m.def = savedState{Boot: m.saved.Boot}, m.cfg.File
		m.journal.Put(m.now, definitionKey, nil)
	}
	return nil
}

func (m *Monitor) loadValue(key string, data []byte) (err error) {
	switch {
	case key == stateKey:
		m.saved, err = wire.DecodeWhole[savedState](data)
	case key == definitionKey && string(data) == m.cfg.File.Source:
	case key == definitionKey:
		m.def, err = apptree.Parse("the stored definition", data)
	case strings.HasPrefix(key, recordPrefix):
		c := &instance{adopted: true}
		if c.record, err = wire.DecodeWhole[record](data); err != nil {
			return err
		}
		if !c.Gone && c.Spec == nil {
			return errors.New("it does not say how to stop the process")
		}
		m.adopt(c)
	}
	return err
}
