// Package guard is the small process beside each monitor that kills the host's
// movable processes when their lease ends, even if the monitor hangs or is dead.
// It also feeds the watchdog, keeps sd_notify sockets open between two monitors,
// and restarts a monitor that no service manager does.
//
// It must do so on a host that has run out of everything. So it takes its threads
// at its start and opens what it needs to kill a job before that may run, keeps its program in
// memory, and kills on a goroutine that waits for no disk, log, device or exec.
//
// A guard outlives an upgrade or downgrade of its monitor. So only the order
// Protect has a version, and every other packet keeps its meaning for good: with
// no version in common a guard still follows the lease for the jobs that it has,
// takes no new one, and makes way for the monitor's own once they are gone.
//
// Run is the guard's program, and a monitor's shell talks to it through a Client.
package guard

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/monitor"
	"coppice/internal/core/wire"
	"coppice/internal/daemon/revive"
)

const (
	network     = "unixpacket"
	packetLimit = 16 << 10
	// patience is how long one of the two waits for the other.
	patience = 2 * time.Second
	// lastLook is a second wait after patience has run out. The waiting side may itself have
	// been suspended, and the answer be there already.
	lastLook = 250 * time.Millisecond
)

// versions is a range of versions of the protocol.
type versions struct{ Oldest, Newest int }

// spoken is this release's range. A change to a lease.GuardedJob, or to what a guard
// must do to end one, takes a new version; so does an order that it may not skip.
var spoken = versions{Oldest: 1, Newest: 1}

// common returns the newest version in both ranges, or zero.
func (v versions) common(other versions) int {
	if newest := min(v.Newest, other.Newest); newest >= max(v.Oldest, other.Oldest) {
		return newest
	}
	return 0
}

func (v versions) String() string {
	if v.Oldest == v.Newest {
		return fmt.Sprintf("version %d", v.Newest)
	}
	return fmt.Sprintf("versions %d to %d", v.Oldest, v.Newest)
}

func mismatch(ofGuard, ofMonitor versions) string {
	return fmt.Sprintf("its guard speaks %s and its monitor %s, so it takes no new movable process; "+
		"drain the host, and the guard is replaced", ofGuard, ofMonitor)
}

// order is a packet from the monitor. The guard answers each with one reply.
type order struct {
	monitor.GuardOrder
	// Version is the newest that both speak, or zero.
	Version int
	// Keep comes with a job's notify socket, which is kept open until Drop.
	Keep, Drop *job.ID
	// Revive is how to restart the monitor. Goodbye says not to: it comes first
	// from a monitor that a service manager restarts, and last from any.
	Revive  *revive.Command
	Goodbye bool
	// MakeWay has the guard exit as soon as it has no job, if this monitor is still there.
	MakeWay bool

	// repeated is never sent. It marks a Protect for whose answer nobody waits.
	repeated bool
}

// reply is a packet from the guard. On a new connection it first sends a GuardedJob
// for each job, a Kept with each socket, and Hello. A field's name is its key in the
// packet, so one that is renamed needs a tag with the old name.
type reply struct {
	GuardedJob *job.ID `cbor:"Ward"`
	Kept       *job.ID
	Hello      *hello
	Protected  *job.ID
	// Fault says why the guard cannot protect anything.
	Fault string
}

type hello struct {
	PID    int
	Term   lease.Term
	Speaks versions
}

func send[T order | reply](conn *net.UnixConn, packet T, file *os.File) error {
	if err := conn.SetWriteDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	if file == nil {
		_, err := conn.Write(wire.Encode(packet))
		return err
	}
	// Fd would make the socket blocking, for the monitor's copy too.
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	err = raw.Control(func(fd uintptr) {
		_, _, sendErr = conn.WriteMsgUnix(wire.Encode(packet), unix.UnixRights(int(fd)), nil)
	})
	return errors.Join(err, sendErr)
}

// receiver reads packets, each with at most one file.
type receiver[T order | reply] struct {
	conn *net.UnixConn
	data [packetLimit]byte
}

func (r *receiver[T]) next() (packet T, file *os.File, err error) {
	control := make([]byte, unix.CmsgSpace(4))
	n, controlLen, _, _, err := r.conn.ReadMsgUnix(r.data[:], control)
	if err != nil {
		return packet, nil, err
	}
	if n == 0 {
		return packet, nil, io.EOF
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:controlLen]); len(messages) > 0 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) > 0 {
			file = os.NewFile(uintptr(fds[0]), "notify socket")
		}
	}
	if packet, err = wire.Decode[T](r.data[:n]); err != nil && file != nil {
		file.Close()
		file = nil
	}
	return packet, file, err
}

// sockets holds jobs' notify sockets.
type sockets map[job.ID]*os.File

// put replaces a job's socket, or with nil drops it.
func (s sockets) put(id job.ID, file *os.File) {
	if old := s[id]; old != nil {
		old.Close()
	}
	if s[id] = file; file == nil {
		delete(s, id)
	}
}

func (s sockets) closeAll() {
	for id := range s {
		s.put(id, nil)
	}
}
