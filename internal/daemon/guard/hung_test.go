package guard

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/sys/clock"
	"coppice/internal/testing/await"
)

// A guard that woke up after its term had ended would kill before it read the next.
func TestHungGuardIsReplacedBeforeItsTermEnds(t *testing.T) {
	client, greeting := attach(t, newFiles(t), nil)
	guarded, died := newJob(t)
	extend(client, 1, time.Hour)
	protect(t, client, guarded)
	short := extend(client, 1, patience*7/8)
	protect(t, client, guarded)
	must(t, syscall.Kill(greeting.PID, syscall.SIGSTOP))
	await.Until(t, "the guard is stopped", func() bool { return isStopped(greeting.PID) })
	extend(client, 1, time.Hour)

	awaitNews(t, client, func(n News) bool { return n.Lost })
	if late := clock.Now() - short.End; late >= 0 {
		t.Errorf("the guard was given up %s after its term had ended", late)
	}
	awaitNews(t, client, func(n News) bool { return n.Attached != nil })
	protect(t, client, guarded)
	select {
	case <-died:
		t.Error("the job was killed")
	default:
	}
}

func isStopped(pid int) bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return strings.Contains(string(stat), ") T ")
}
