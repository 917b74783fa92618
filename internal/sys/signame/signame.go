// Package signame turns what operators call a signal into its number, and back.
//
// Signals travel between hosts by name, since their numbers differ between architectures.
// The command line and the monitor call it.
package signame

import (
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// The real-time signals as the C library numbers them, which keeps the first two for itself.
const firstRealTime, lastRealTime = 34, 64

// Parse takes a name in either case, with or without SIG, or a number.
func Parse(text string) (unix.Signal, error) {
	name := strings.TrimPrefix(strings.ToUpper(text), "SIG")
	for sig := unix.Signal(1); sig <= lastRealTime; sig++ {
		fromLast := strings.TrimSuffix(fmt.Sprint("RTMAX-", int(lastRealTime-sig)), "-0")
		if known := Of(sig); known != "" && (name == known || text == strconv.Itoa(int(sig)) || sig >= firstRealTime && name == fromLast) {
			return sig, nil
		}
	}
	return 0, fmt.Errorf("%q is not a signal; use a name such as HUP, USR1 or RTMIN+1, or its number", text)
}

// Of returns a signal's name without SIG, or "" if it has none.
func Of(sig unix.Signal) string {
	if sig >= firstRealTime && sig <= lastRealTime {
		return strings.TrimSuffix(fmt.Sprint("RTMIN+", int(sig-firstRealTime)), "+0")
	}
	return strings.TrimPrefix(unix.SignalName(sig), "SIG")
}
