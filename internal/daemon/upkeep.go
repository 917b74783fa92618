package daemon

import (
	"context"
	"errors"
	"regexp"
	"sync"
	"time"

	"coppice/internal/sys/wait"
)

// upkeepEvery is how soon a daemon notices a lost file, or a shortage.
const upkeepEvery = time.Second

var errOusted = errors.New("the state folder was emptied, and another daemon of this host has taken lock and store since; this one ends")

// tempSuffix matches the number in a temporary file's name. Left in, it would make
// the same failure a new trouble at each attempt.
var tempSuffix = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`(\.new)-\d+`) })

// upkeep repairs the state folder at intervals, beside the loop.
type upkeep struct {
	ctx    context.Context
	cancel context.CancelFunc
	due    chan struct{}
	// done is nil until begin.
	done chan struct{}
	// ousted is closed if another daemon has taken this one's place.
	ousted chan struct{}
}

func newUpkeep() upkeep {
	u := upkeep{due: make(chan struct{}, 1), ousted: make(chan struct{})}
	u.ctx, u.cancel = context.WithCancel(context.Background())
	return u
}

func (u *upkeep) hurry() { wait.Nudge(u.due) }

// stop waits for the round under way, unless that hangs.
func (u *upkeep) stop() {
	if u.ctx.Err() != nil {
		return
	}
	if u.cancel(); u.done != nil {
		select {
		case <-u.done:
		case <-time.After(flushWait):
		}
	}
}

// begin calls round until stop, or until that returns errOusted. Its other errors become a trouble.
func (u *upkeep) begin(troubles *troubles, round func() error) {
	u.done = make(chan struct{})
	// It is not one of the loop's helpers, since a disk may hang.
	go func() {
		defer close(u.done)
		for u.ctx.Err() == nil {
			switch err := round(); {
			case errors.Is(err, errOusted):
				close(u.ousted)
				return
			case err == nil:
				troubles.set(aboutFolder, "")
			default:
				troubles.set(aboutFolder, "it cannot mend its state folder: "+tempSuffix().ReplaceAllString(err.Error(), "$1"))
			}
			select {
			case <-u.ctx.Done():
			case <-u.due:
			case <-time.After(upkeepEvery):
			}
		}
	}()
}
