package spawn

import (
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
)

const oomScoreFile = "/proc/self/oom_score_adj"

// childOOMScore is nil while children may inherit the score of this process.
var childOOMScore atomic.Pointer[int]

// AvoidOOMKiller lowers the oom_score_adj of this process to score, or as far
// towards it as is allowed. Children get the value that it had before. But if a
// service manager has lowered that for this daemon's sake, they get zero.
//
// Call it before the process opens many files; see fileLimits.
func AvoidOOMKiller(score int, managed bool) {
	fileLimits()
	text, _ := os.ReadFile(oomScoreFile) // what cannot be read is left alone
	inherited, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return
	}
	ordinary := inherited
	if managed {
		ordinary = max(0, inherited)
	}
	childOOMScore.Store(&ordinary)
	// Without CAP_SYS_RESOURCE there is a lowest allowed score, which the kernel does
	// not tell. Try the wanted score first, and then find that one by binary search.
	for low, high := score, inherited; low < high; {
		next := low + (high-low)/2
		if low == score {
			next = score
		}
		if os.WriteFile(oomScoreFile, []byte(strconv.Itoa(next)), 0) == nil {
			high = next
		} else {
			low = next + 1
		}
	}
}

// fileLimits returns the limit on open files that this process was started with,
// and the one that Go has raised it to. Go does not tell the first, but puts it
// back in force for an exec, even one that fails.
var fileLimits = sync.OnceValues(func() (ordinary, raised syscall.Rlimit) {
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &raised) != nil {
		return ordinary, raised
	}
	_ = syscall.Exec("", nil, nil)
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &ordinary) // it has just worked
	_ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &raised)   // it was in force a moment ago
	return ordinary, raised
})

// ordinaryFileLimit reports false if children may inherit the limit in force:
// Go has not raised it, or somebody has set another since.
func ordinaryFileLimit() (limit syscall.Rlimit, differs bool) {
	ordinary, raised := fileLimits()
	return ordinary, ordinary != raised && syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) == nil && limit == raised
}
