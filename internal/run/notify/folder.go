package notify

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/run/contain"
	"coppice/internal/sys/shortage"
)

// bases are where a folder may be made, best first. The state folder will not do: it is
// closed to other users, and its path may be too long for a socket.
var bases = []string{"/run", "/tmp", "/dev/shm"}

const folderMode = 0o755

// folders keeps the files of one monitor's sockets. They are in a folder that any user can
// enter and only the monitor's can change. Its name is random, so that nobody can take it first.
// Any method can hang on a disk.
type folders struct {
	bases  []string
	prefix string

	mu sync.Mutex
	// used has the folders that have held a socket of this run, and current is the one for the next.
	used    map[string]bool
	current string
}

func newFolders(owner contain.Owner) *folders {
	return &folders{bases: bases, prefix: "coppice-notify-" + owner.String() + "-", used: map[string]bool{}}
}

// abstractAddress is that of a job which the first release started, or which has no folder.
func abstractAddress(marker string) string { return "@coppice/" + marker }

// bindNew returns the socket of a new job. On a host without a writable folder it is abstract.
func (f *folders) bindNew(marker string) (*Socket, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.current != "" {
		if socket, err := f.bindPath(filepath.Join(f.current, marker)); err == nil || shortage.Behind(err) != "" {
			return socket, err
		}
	}
	for _, base := range f.bases {
		var socket *Socket
		folder, err := f.findOrMake(base)
		if err == nil {
			f.current = folder
			socket, err = f.bindPath(filepath.Join(folder, marker))
		}
		if err == nil || shortage.Behind(err) != "" {
			return socket, err
		}
	}
	return listen(abstractAddress(marker))
}

// bindAgain binds the address of an adopted job.
func (f *folders) bindAgain(address string) (*Socket, error) {
	if !filepath.IsAbs(address) {
		return listen(address)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.bindPath(address)
}

// findOrMake prefers the folder of an earlier run, and removes the sockets there that nobody holds.
func (f *folders) findOrMake(base string) (string, error) {
	earlier, _ := filepath.Glob(filepath.Join(base, f.prefix+"*")) // the pattern is well-formed
	for _, folder := range earlier {
		if checkOwn(folder) == nil {
			files, _ := os.ReadDir(folder) // a stale one does no harm
			for _, file := range files {
				removeIfUnbound(filepath.Join(folder, file.Name()))
			}
			return folder, nil
		}
	}
	return os.MkdirTemp(base, f.prefix)
}

func (f *folders) bindPath(path string) (*Socket, error) {
	folder := filepath.Dir(path)
	_ = os.Mkdir(folder, folderMode) // it is there, unless something has cleaned up
	if err := checkOwn(folder); err != nil {
		return nil, err
	}
	f.used[folder] = true
	removeIfUnbound(path)
	socket, err := listen(path)
	if err != nil {
		return nil, err
	}
	// A job may change its user, so the senders are checked, and not kept out.
	if err := errors.Join(os.Chmod(folder, folderMode), os.Chmod(path, 0o666)); err != nil {
		socket.Close()
		return nil, err
	}
	return socket, nil
}

// remove deletes the file of a job that has ended.
func (f *folders) remove(address string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if folder := filepath.Dir(address); filepath.IsAbs(address) && checkOwn(folder) == nil {
		f.used[folder] = true
		_ = os.Remove(address) // if it stays, the next run removes it
	}
}

// removeEmpty leaves the folders that a running job still needs.
func (f *folders) removeEmpty() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for folder := range f.used {
		_ = unix.Rmdir(folder)
	}
}

func checkOwn(folder string) error {
	info, err := os.Lstat(folder)
	if err != nil {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); !ok || int(stat.Uid) != os.Geteuid() || !info.IsDir() || info.Mode().Perm()&^fs.FileMode(folderMode) != 0 {
		return fmt.Errorf("%s is not a folder that only the monitor's user can change", folder)
	}
	return nil
}

func removeIfUnbound(path string) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	if errors.Is(unix.Connect(fd, &unix.SockaddrUnix{Name: path}), unix.ECONNREFUSED) {
		_ = os.Remove(path) // if it stays, the bind says so
	}
}

func listen(address string) (*Socket, error) {
	socket, err := detector.ListenNotify(address)
	if err != nil {
		return nil, err
	}
	return &Socket{socket, address}, nil
}
