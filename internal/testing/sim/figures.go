package sim

import (
	"time"

	"coppice/apptree"
)

// The manual's figures. They are stated again here, and not taken from the
// product, so that a mistake in its arithmetic is not repeated by the checks.
const (
	// maxDrift is in parts per million.
	maxDrift       = 1_000_000 / 200
	mostKillMargin = 200 * time.Millisecond
	fenceSlack     = 2 * time.Second
	// rounding allows for the division in a drifting clock.
	rounding = time.Microsecond
)

func killMargin(lease time.Duration) time.Duration {
	return min(max(lease/10, 50*time.Millisecond), mostKillMargin)
}

func isMajority(some int, of []apptree.HostName) bool { return some > len(of)/2 }
