package priority

import (
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestNewThreadsAreRaisedAndChildrenAreNot(t *testing.T) {
	if Raise(); raised.Load() == 0 {
		t.Skip("this process may not raise its priority, or has a chosen one")
	}
	const threads = 20
	ids, done := make(chan int), make(chan struct{})
	defer close(done)
	for range threads {
		go func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			ids <- unix.Gettid()
			<-done
		}()
	}
	for range threads {
		id := <-ids
		Keep()
		if attr, err := unix.SchedGetAttr(id, 0); err != nil || attr.Nice != nice {
			t.Errorf("thread %d has %+v, %v", id, attr, err)
		}
	}
	if output, err := exec.Command("nice").Output(); err != nil || strings.TrimSpace(string(output)) != "0" {
		t.Errorf("a child has the nice value %q, %v", output, err)
	}
}
