package contain

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
)

// MarkerVariable is the environment variable that holds a job's marker.
const MarkerVariable = "COPPICE_MARKER"

// Owner identifies the monitor that starts jobs. It stays the same across its restarts.
type Owner uint64

// OwnerOf derives an owner from a name that no other has on this host.
func OwnerOf(name string) Owner {
	sum := sha256.Sum256([]byte(name))
	return Owner(binary.BigEndian.Uint64(sum[:]))
}

func (o Owner) String() string { return fmt.Sprintf("%016x", uint64(o)) }

// Marker returns the text by which the processes of one of the owner's jobs are recognised.
func (o Owner) Marker(serial uint32) string { return fmt.Sprintf("%s-%08x", o, serial) }

// Owns reports whether marker is one of the owner's.
func (o Owner) Owns(marker string) bool {
	owner, _, ok := parseMarker(marker)
	return ok && owner == o
}

func parseMarker(marker string) (owner Owner, serial uint32, ok bool) {
	left, right, _ := strings.Cut(marker, "-")
	high, _ := strconv.ParseUint(left, 16, 64)
	low, _ := strconv.ParseUint(right, 16, 32)
	owner, serial = Owner(high), uint32(low)
	return owner, serial, owner.Marker(serial) == marker
}

// LimitMark returns a marker in the form of a soft RLIMIT_RSS, or 0 if it is
// malformed. Linux does not enforce that limit, and the value is beyond any
// memory. But it is inherited, so it still marks a descendant that has left
// its session, lost its parent and cleared its environment.
func LimitMark(marker string) uint64 {
	owner, serial, ok := parseMarker(marker)
	if !ok {
		return 0
	}
	return 1<<62 | uint64(owner)%(1<<30)<<32 | uint64(serial)
}
