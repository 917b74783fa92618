package launch

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"coppice/internal/run/contain"
)

// Markers hands out the markers of one owner, never the same twice, and knows which
// it has handed out. It is safe for concurrent use.
type Markers struct {
	owner contain.Owner
	// first is random, so that the markers of earlier monitors are unlikely to come up again.
	first uint32
	count atomic.Uint32
}

// NewMarkers has handed out none yet.
func NewMarkers(owner contain.Owner) *Markers { return &Markers{owner: owner, first: rand.Uint32()} }

// Owner is the same for all monitors that use one folder in one boot.
func (m *Markers) Owner() contain.Owner { return m.owner }

// Next returns a new marker.
func (m *Markers) Next() string { return m.owner.Marker(m.first + m.count.Add(1) - 1) }

// Issued reports whether Next has returned this marker.
func (m *Markers) Issued(marker string) bool {
	owner, serial, ok := SplitMarker(marker)
	return ok && owner == m.owner && serial-m.first < m.count.Load()
}

// SplitMarker reads a marker of any owner.
func SplitMarker(marker string) (owner contain.Owner, serial uint32, ok bool) {
	_, err := fmt.Sscanf(marker, "%016x-%08x", (*uint64)(&owner), &serial)
	return owner, serial, err == nil && owner.Owns(marker)
}
