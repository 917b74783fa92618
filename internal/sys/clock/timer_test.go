package clock

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func newTimer(t *testing.T) *Timer {
	timer, err := NewTimer()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(timer.Close)
	return timer
}

func TestTimerFiresAtItsLastSetting(t *testing.T) {
	timer := newTimer(t)
	for _, after := range []time.Duration{20 * time.Millisecond, 0, -Now(), -2 * Now(), time.Millisecond} {
		at := Now() + after
		timer.Set(Now() + time.Hour)
		timer.Set(at)
		select {
		case <-timer.C:
			if now := Now(); now < at {
				t.Errorf("set to %s, it fired at %s", at, now)
			}
		case <-time.After(30 * time.Second):
			t.Fatalf("set to fire after %s, it did not", after)
		}
	}
}

// No test can suspend the machine, but the kernel tells which clock it counts on.
func TestTimerCountsASuspend(t *testing.T) {
	var info []byte
	err := newTimer(t).conn.Control(func(fd uintptr) { info, _ = os.ReadFile(fmt.Sprintf("/proc/self/fdinfo/%d", fd)) })
	if err != nil || !strings.Contains(string(info), fmt.Sprintf("clockid: %d\n", unix.CLOCK_BOOTTIME)) {
		t.Errorf("the kernel says %q, %v", info, err)
	}
}
