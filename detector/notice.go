package detector

import (
	"bytes"
	"math"
	"strconv"
	"strings"
	"time"
)

// Notice is what one sd_notify datagram says. No duration in it exceeds a year.
type Notice struct {
	// Ready is READY=1.
	Ready bool
	// Heartbeat is WATCHDOG=1.
	Heartbeat bool
	// Hung is WATCHDOG=trigger.
	Hung bool
	// Stopping is STOPPING=1.
	Stopping bool
	// Reloading is RELOADING=1.
	Reloading bool
	// SentAt is MONOTONIC_USEC, the sender's reading of CLOCK_MONOTONIC, or 0.
	SentAt time.Duration
	// HasStatus says that there is a STATUS. Status holds it as it was sent, so
	// it may be empty, or unfit to print.
	HasStatus bool
	Status    string
	// MainPID is MAINPID, or 0.
	MainPID int
	// Extend is EXTEND_TIMEOUT_USEC, or 0.
	Extend time.Duration
	// HasPeriod says that there is a WATCHDOG_USEC. A Period of 0 ends the watchdog.
	HasPeriod bool
	Period    time.Duration
}

// parseNotice reads a datagram of the sd_notify protocol. As the protocol asks,
// it skips unknown lines, and ignores all of a datagram that holds a NUL before
// its end or mixes BARRIER=1 with other lines.
func parseNotice(datagram []byte) Notice {
	datagram = bytes.TrimSuffix(datagram, []byte{0})
	if bytes.IndexByte(datagram, 0) >= 0 {
		return Notice{}
	}
	var notice Notice
	for line := range bytes.SplitSeq(datagram, []byte{'\n'}) {
		switch string(line) {
		case "READY=1":
			notice.Ready = true
		case "WATCHDOG=1":
			notice.Heartbeat = true
		case "WATCHDOG=trigger":
			notice.Hung = true
		case "STOPPING=1":
			notice.Stopping = true
		case "RELOADING=1":
			notice.Reloading = true
		case "BARRIER=1":
			return Notice{}
		default:
			if key, value, found := strings.Cut(string(line), "="); found {
				notice.set(key, value)
			}
		}
	}
	return notice
}

func (n *Notice) set(key, value string) {
	// Senders write the highest number for "no limit"; a year cannot overflow.
	const longest = uint64(365 * 24 * time.Hour / time.Microsecond)
	number, err := strconv.ParseUint(value, 10, 64)
	period := time.Duration(min(number, longest)) * time.Microsecond
	switch {
	case key == "STATUS":
		n.HasStatus, n.Status = true, value
	case err != nil:
	case key == "MAINPID" && number <= math.MaxInt32:
		n.MainPID = int(number)
	case key == "MONOTONIC_USEC" && number <= uint64(math.MaxInt64/time.Microsecond):
		n.SentAt = time.Duration(number) * time.Microsecond
	case key == "EXTEND_TIMEOUT_USEC":
		n.Extend = period
	case key == "WATCHDOG_USEC":
		n.HasPeriod, n.Period = true, period
	}
}
