package spawn

import (
	"math"
	"os"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"unsafe"
)

// What package syscall does not name. These are the same on all architectures but MIPS.
const (
	sysClone3     = 435
	sysCloseRange = 436
	signalCount   = 64
	signalSetSize = 8
	setSignalMask = 2
	currentFolder = ^uintptr(99) // AT_FDCWD
)

// step is one system call of the child.
type step struct {
	call uintptr
	args [4]uintptr
	// optional says that the child goes on if it fails.
	optional bool
}

// script is all that a child does between its fork and its exec. The child has
// only the thread that forked and so cannot use Go's runtime, not even to
// allocate. The parent therefore works out every call beforehand.
type script struct {
	steps []step
	// report is the descriptor to which a failure is written. From step movedAt on,
	// it has the number moved instead.
	report, moved uintptr
	movedAt       int
	// pinned and files keep the garbage collector from freeing or closing what the
	// steps know only by address or descriptor number.
	pinned []unsafe.Pointer
	files  []*os.File
}

func newScript(p Program, files []*os.File, report *os.File) (*script, error) {
	s := &script{}
	s.placeFiles(files, report)
	if p.Session {
		s.must(syscall.SYS_SETSID)
	} else {
		s.must(syscall.SYS_SETPGID, 0, uintptr(p.Group))
	}
	s.restoreInherited()
	s.resetSignals()
	if p.Dir != "" {
		dir, err := syscall.BytePtrFromString(p.Dir)
		if err != nil {
			return nil, err
		}
		s.must(syscall.SYS_CHDIR, addressOf(s, dir))
	}
	return s, s.exec(p)
}

// must adds a system call whose failure ends the child.
func (s *script) must(call uintptr, args ...uintptr) {
	next := step{call: call}
	copy(next.args[:], args)
	s.steps = append(s.steps, next)
}

// try adds a system call whose failure is ignored.
func (s *script) try(call uintptr, args ...uintptr) {
	s.must(call, args...)
	s.steps[len(s.steps)-1].optional = true
}

// addressOf returns an address that stays valid for the script. Storing the pointer
// moves the value from the stack, which Go may relocate, to the heap.
func addressOf[T any](s *script, value *T) uintptr {
	s.pinned = append(s.pinned, unsafe.Pointer(value))
	return uintptr(unsafe.Pointer(value))
}

// placeFiles puts the files at 0, 1, 2 and so on, and the report behind them. It
// closes all else at once: while an exec hangs, the child would otherwise keep
// the parent's locks and connections alive.
func (s *script) placeFiles(files []*os.File, report *os.File) {
	s.files = append(slices.Clone(files), report)
	var sources []uintptr
	for _, file := range s.files {
		sources = append(sources, file.Fd())
	}
	count := uintptr(len(sources))
	s.report, s.moved = sources[count-1], count-1
	// Copy each to a temporary number first, since one file's target may be another's source.
	var temporaries []uintptr
	for fd := count; len(temporaries) < len(sources); fd++ {
		if !slices.Contains(sources, fd) {
			s.must(syscall.SYS_DUP3, sources[len(temporaries)], fd, syscall.O_CLOEXEC)
			temporaries = append(temporaries, fd)
		}
	}
	s.must(syscall.SYS_DUP3, temporaries[s.moved], s.moved, syscall.O_CLOEXEC)
	s.movedAt = len(s.steps)
	for target := range s.moved {
		s.must(syscall.SYS_DUP3, temporaries[target], target, 0)
	}
	if hasCloseRange() {
		s.must(sysCloseRange, count, math.MaxInt32)
		return
	}
	open, _ := os.ReadDir("/proc/self/fd") // the exec closes what this misses
	for _, entry := range open {
		if fd, _ := strconv.Atoi(entry.Name()); uintptr(fd) >= count {
			temporaries = append(temporaries, uintptr(fd))
		}
	}
	for _, fd := range temporaries {
		s.try(syscall.SYS_CLOSE, fd)
	}
}

// hasCloseRange is false before Linux 5.9.
var hasCloseRange = sync.OnceValue(func() bool {
	_, _, errno := syscall.RawSyscall(sysCloseRange, math.MaxInt32, math.MaxInt32, 0)
	return errno == 0
})

// restoreInherited gives the child the OOM score and the limit on open files that
// the daemon was itself started with.
func (s *script) restoreInherited() {
	if score := childOOMScore.Load(); score != nil {
		path, text := []byte(oomScoreFile+"\x00"), []byte(strconv.Itoa(*score))
		// The script cannot pass on the result of the open, but can predict it: an open
		// takes the lowest free number.
		fd := s.moved + 1
		s.try(syscall.SYS_CLOSE, fd)
		s.try(syscall.SYS_OPENAT, currentFolder, addressOf(s, &path[0]), syscall.O_WRONLY|syscall.O_CLOEXEC)
		s.try(syscall.SYS_WRITE, fd, addressOf(s, &text[0]), uintptr(len(text)))
	}
	if limit, raised := ordinaryFileLimit(); raised {
		s.try(syscall.SYS_PRLIMIT64, 0, syscall.RLIMIT_NOFILE, addressOf(s, &limit))
	}
}

// resetSignals takes Go's handlers away, and then lets in the signals that fork has blocked.
func (s *script) resetSignals() {
	zero := addressOf(s, new([8]uint64)) // both the default action and the empty set
	for signal := uintptr(1); signal <= signalCount; signal++ {
		s.try(syscall.SYS_RT_SIGACTION, signal, zero, 0, signalSetSize)
	}
	s.must(syscall.SYS_RT_SIGPROCMASK, setSignalMask, zero, 0, signalSetSize)
}

func (s *script) exec(p Program) error {
	if p.Env == nil {
		p.Env = os.Environ()
	}
	path, err := syscall.BytePtrFromString(p.Path)
	if err != nil {
		return err
	}
	args, err := syscall.SlicePtrFromStrings(p.Args)
	if err != nil {
		return err
	}
	env, err := syscall.SlicePtrFromStrings(p.Env)
	if err != nil {
		return err
	}
	s.must(syscall.SYS_EXECVE, addressOf(s, path), addressOf(s, &args[0]), addressOf(s, &env[0]))
	return nil
}
