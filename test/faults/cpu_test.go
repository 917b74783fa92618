package faults

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
)

// undisturbedAndIdle is Undisturbed for longer than a lease, during which no daemon may spin.
// One that waits takes about a hundredth of a core, however busy the machine is.
func (c *cluster) undisturbedAndIdle(mark time.Duration, names ...string) {
	c.T.Helper()
	began, before := apptrace.Now(), c.cpuTimes()
	c.Apps.Undisturbed(mark, pastLease, names...)
	for daemon, now := range c.cpuTimes() {
		if used, span := now-before[daemon], apptrace.Now()-began; used > span/10 {
			c.T.Errorf("the %s has used %s of CPU in %s", daemon, used, span)
		}
	}
}

// cpuTimes returns what each running daemon has used, by names like "monitor of h1".
func (c *cluster) cpuTimes() map[string]time.Duration {
	c.T.Helper()
	const (
		utime, stime = 13, 14 // fields of /proc/PID/stat
		clockTick    = 10 * time.Millisecond
	)
	times := map[string]time.Duration{}
	for _, h := range c.Hosts {
		for _, daemon := range []statedir.Daemon{monitor, decider, statedir.Guard} {
			if pid := h.PID(daemon); pid != 0 {
				fields := strings.Fields(c.Run(h, "cat", fmt.Sprintf("/proc/%d/stat", pid)))
				user, userErr := strconv.Atoi(fields[utime])
				system, systemErr := strconv.Atoi(fields[stime])
				c.Must(userErr, systemErr)
				times[fmt.Sprintf("%s of %s", daemon, h.Name)] = time.Duration(user+system) * clockTick
			}
		}
	}
	return times
}
