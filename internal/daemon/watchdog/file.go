package watchdog

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// file is a bare descriptor: an os.File would wait on a full FIFO, and the
// garbage collector could close it.
type file struct {
	fd   int
	fifo bool
}

func openFile(path string, mode fs.FileMode) (file, error) {
	fifo := mode&fs.ModeNamedPipe != 0
	access := unix.O_WRONLY
	if fifo {
		access = unix.O_RDWR // Works whether or not anyone reads.
	}
	fd, err := unix.Open(path, access|unix.O_APPEND|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	return file{fd, fifo}, err
}

func (f file) options() (uint32, error) {
	info, err := unix.IoctlGetWatchdogInfo(f.fd)
	if err != nil {
		return 0, err
	}
	return info.Options, nil
}

// noWayOut is false also where the kernel does not tell.
func (f file) noWayOut() bool {
	var stat unix.Stat_t
	if unix.Fstat(f.fd, &stat) != nil {
		return false
	}
	text, err := os.ReadFile(sysfsDir(stat.Rdev) + "/nowayout")
	return err == nil && strings.TrimSpace(string(text)) == "1"
}

func sysfsDir(device uint64) string {
	// /dev/watchdog is another name for the first watchdog, without its attributes.
	if device == unix.Mkdev(10, 130) {
		return "/sys/class/watchdog/watchdog0"
	}
	return fmt.Sprintf("/sys/dev/char/%d:%d", unix.Major(device), unix.Minor(device))
}

func (f file) setTimeout(seconds int) error {
	return unix.IoctlSetPointerInt(f.fd, unix.WDIOC_SETTIMEOUT, seconds)
}

func (f file) timeout() (int, error) {
	seconds, err := unix.IoctlGetUint32(f.fd, unix.WDIOC_GETTIMEOUT)
	return int(seconds), err
}

func (f file) stop() error {
	return unix.IoctlSetPointerInt(f.fd, unix.WDIOC_SETOPTIONS, unix.WDIOS_DISABLECARD)
}

func (f file) write(b byte) error {
	_, err := unix.Write(f.fd, []byte{b})
	if f.fifo && errors.Is(err, unix.EAGAIN) {
		return nil
	}
	return err
}

func (f file) close() error { return unix.Close(f.fd) }
