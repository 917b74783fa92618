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
	// rewriteEvery is how soon a missing record is written again.
	rewriteEvery = time.Second
	// keptCopies is more records than can be written between two reads by a Watch.
	keptCopies = 8
)

// request keeps this process's record in place, from Request until Withdraw.
type request struct {
	path string
	data []byte
	stop context.CancelFunc
	// copies are the latest records written, kept open even if they have been removed.
	// A Watch may have any of them open, so Withdraw must be able to empty them all.
	copies []*os.File
}

// requests holds those that have not been withdrawn. Its lock also covers their files.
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
	return r.writeIfMissing()
}

func (r *request) keep(ctx context.Context) {
	for wait.Sleep(ctx, rewriteEvery) {
		requests.Lock()
		if ctx.Err() == nil {
			_ = r.writeIfMissing() // the folder may be back by the next time
		}
		requests.Unlock()
	}
}

// writeIfMissing does not use package atomicfile, which closes the file and waits for
// the disk. This file must stay open, and is of no use after a reboot.
func (r *request) writeIfMissing() error {
	if len(r.copies) > 0 && isAt(r.copies[len(r.copies)-1], r.path) {
		return nil
	}
	temp, err := os.OpenFile(r.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	if _, err = temp.Write(r.data); err == nil {
		err = os.Rename(temp.Name(), r.path)
	}
	if err != nil {
		return errors.Join(err, temp.Close())
	}
	r.copies = append(r.copies, temp)
	r.emptyAllBut(keptCopies)
	return nil
}

// emptyAllBut truncates the older copies, which withdraws them for a Watch that has one open.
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
