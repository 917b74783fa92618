package alert

import (
	"encoding/json"
	"fmt"
	"os"
	"sync"

	"coppice/internal/core/api"
	"coppice/internal/sys/atomicfile"
	"coppice/recovery"
)

// recordVersion rises with any change that an older release would misread.
const recordVersion = 1

// record is the file that lets a restarted decider go on without losing or repeating
// alerts. It holds no alert for an event, since those can be derived from the log
// again.
type record struct {
	Version      int                                     `json:"version"`
	Store        recovery.StoreID                        `json:"store"`
	QuorumLost   bool                                    `json:"quorum_lost"`
	Destinations map[api.DestinationID]destinationRecord `json:"destinations"`
}

// destinationRecord has From and Done as api.Delivery does, and the local alerts
// that wait.
type destinationRecord struct {
	From  uint64  `json:"from"`
	Done  uint64  `json:"done"`
	Local []Alert `json:"own,omitempty"`
}

func readRecord(path string) (r record, _ error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return r, err
	}
	// Read the version alone first: the rest of a newer file may have any shape.
	var head struct {
		Version int `json:"version"`
	}
	switch err := json.Unmarshal(data, &head); {
	case err != nil:
		return r, fmt.Errorf("%s is damaged: %w", path, err)
	case head.Version > recordVersion:
		return r, fmt.Errorf("a newer release wrote %s: it has version %d, and this one reads %d", path, head.Version, recordVersion)
	case head.Version < 1:
		return r, fmt.Errorf("%s is damaged: it has no version", path)
	}
	err = json.Unmarshal(data, &r)
	return r, err
}

func (r record) write(path string) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return atomicfile.Replace(path, append(data, '\n'), 0o600)
}

// recordWriter calls write in the background, so that a slow disk delays no alert.
// One call runs at a time, and every request is followed by a call that begins after it.
type recordWriter struct {
	write func()

	mu                 sync.Mutex
	requested, running bool
}

func (w *recordWriter) request() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.requested = true; w.running {
		return
	}
	w.running = true
	go func() {
		for w.takeRequest() {
			w.write()
		}
	}()
}

// takeRequest returns false when there is none, and then the goroutine must end.
func (w *recordWriter) takeRequest() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running, w.requested = w.requested, false
	return w.running
}

func (w *recordWriter) busy() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.running
}
