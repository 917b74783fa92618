package job

import (
	"context"
	"strconv"

	"coppice/apptree"
)

// Recorded is a job that a monitor's store knows.
type Recorded struct {
	ID     ID
	Handle Handle
	// Gone says that nothing should be left of it.
	Gone bool
}

// Leftover is what an earlier monitor started, and the store does not know.
type Leftover struct {
	// ID is zero if nothing tells which process it is a copy of.
	ID ID
	// Where says how an operator finds it.
	Where string
	// End stops it, politely at first, and returns nil once that is verified. It
	// gives up by itself, and may then be called again.
	End func(context.Context) error
}

// IDOf reads the name and the incarnation of a job as its environment has them.
// It returns the zero ID unless both are there.
func IDOf(name, incarnation string) ID {
	number, err := strconv.ParseUint(incarnation, 10, 64)
	if name == "" || err != nil {
		return ID{}
	}
	return ID{Name: apptree.Name(name), Incarnation: number}
}
