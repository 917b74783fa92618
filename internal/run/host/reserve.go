package host

import (
	"context"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/reserve"
)

// stopDescriptors is enough for a search for a job's processes, or for the fork of a helper command.
const stopDescriptors = 12

// StopReserve keeps descriptors aside, so that a job can be stopped when the monitor has run out of them.
type StopReserve struct {
	closing     context.Context
	descriptors reserve.Descriptors
}

func newStopReserve(closing context.Context) *StopReserve {
	r := &StopReserve{closing: closing}
	r.Refill()
	return r
}

// Refill takes the descriptors again, unless the host is closing.
func (r *StopReserve) Refill() {
	if r.closing.Err() == nil {
		_ = r.descriptors.Fill(stopDescriptors) // a part is better than none
	}
}

// MakeRoom releases the reserve if no two descriptors are free.
func (r *StopReserve) MakeRoom() {
	var ends [2]int
	if unix.Pipe2(ends[:], unix.O_CLOEXEC) != nil {
		r.Release()
		return
	}
	unix.Close(ends[0])
	unix.Close(ends[1])
}

// Release closes the reserved descriptors.
func (r *StopReserve) Release() { r.descriptors.Release() }
