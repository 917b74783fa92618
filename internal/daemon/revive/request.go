package revive

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"sync"
	"syscall"
	"time"

	"coppice/detector"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

const (
	// mendEvery is how soon a record is written again that is missing.
	mendEvery = time.Second
	// keptCopies is more than can be written between two looks of a Watch.
	keptCopies = 8
)

// request is a standing wish of this process to be started again.
type request struct {
	path string
	data []byte
	stop context.CancelFunc
	// copies holds the records as last written, whatever has become of their names.
	// A Watch may hold any of them open.
	copies []*os.File
}

// requests holds those that stand. Its lock also covers their files.
var requests = struct {
	sync.Mutex
	of map[statedir.Files]*request
}{of: map[statedir.Files]*request{}}

// Request asks a Watch on these files to start this process again if it dies. It
// keeps the record in place until Withdraw, even if it cannot write it now.
func Request(files statedir.Files) error {
	command, err := Self()
	if err != nil {
		return err
	}
	self, err := detector.Identify(os.Getpid())
	if err != nil {
		return err
	}
	data, err := json.Marshal(record{Version: recordVersion, Process: self, Command: *command, EmptiedToWithdraw: true})
	if err != nil {
		return err
	}
	requests.Lock()
	defer requests.Unlock()
	r := requests.of[files]
	if r == nil {
		ctx, stop := context.WithCancel(context.Background())
		r = &request{path: files.Revival(), data: data, stop: stop}
		requests.of[files] = r
		go r.keep(ctx)
	}
	return r.mend()
}

func (r *request) keep(ctx context.Context) {
	for wait.Sleep(ctx, mendEvery) {
		requests.Lock()
		if ctx.Err() == nil {
			_ = r.mend() // the folder may be back by the next time
		}
		requests.Unlock()
	}
}

func (r *request) mend() error {
	if len(r.copies) > 0 && isAt(r.copies[len(r.copies)-1], r.path) {
		return nil
	}
	draft, err := os.OpenFile(r.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	if _, err = draft.Write(r.data); err == nil {
		err = os.Rename(draft.Name(), r.path)
	}
	if err != nil {
		return errors.Join(err, draft.Close())
	}
	r.copies = append(r.copies, draft)
	r.emptyAllBut(keptCopies)
	return nil
}

// emptyAllBut tells a Watch that holds one of the older copies that it counts no more.
func (r *request) emptyAllBut(newest int) {
	for ; len(r.copies) > newest; r.copies = r.copies[1:] {
		_ = r.copies[0].Truncate(0) // nothing more can be done on a disk that refuses this
		r.copies[0].Close()
	}
}

func isAt(file *os.File, path string) bool {
	open, openErr := file.Stat()
	named, err := os.Lstat(path)
	return openErr == nil && err == nil && os.SameFile(open, named)
}

// Withdraw ends a Request, of this or an earlier process, before a deliberate stop.
func Withdraw(files statedir.Files) {
	requests.Lock()
	defer requests.Unlock()
	if r := requests.of[files]; r != nil {
		r.stop()
		r.emptyAllBut(0)
		delete(requests.of, files)
	}
	if earlier, err := os.OpenFile(files.Revival(), os.O_WRONLY|os.O_TRUNC|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0); err == nil {
		earlier.Close()
	}
	_ = os.Remove(files.Revival()) // there may be none
}
