package monitor

import (
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/wire"
)

func grantNow(l *hostLease, epoch uint64) {
	l.granted("h2", []apptree.HostName{"h2"}, wire.Grant{Epoch: epoch, SentAt: l.clock.now, Duration: time.Second})
}

func TestLapsedEpochIsNeverHeldAgain(t *testing.T) {
	l := &hostLease{clock: &clock{time.Hour}}
	want(t, "lapse without an epoch", l.lapse(testLease), false)
	l.takeEpoch(1)
	want(t, "held before a grant", l.isHeld(), false)
	grantNow(l, 1)
	want(t, "held", l.isHeld(), true)
	want(t, "open", [2]bool{l.isOpen(1), l.isOpen(2)}, [2]bool{true, false})
	want(t, "lapsed twice", [2]bool{l.lapse(testLease), l.lapse(testLease)}, [2]bool{true, false})
	l.takeEpoch(1)
	grantNow(l, 1)
	want(t, "held after the lapse", l.isHeld(), false)
	epoch, _ := l.renewal(testLease, true)
	want(t, "epoch asked for", epoch, 0)
	l.takeEpoch(2)
	epoch, _ = l.renewal(testLease, true)
	want(t, "next epoch asked for, at once", epoch, 2)
}

func TestEarlyLapseLeavesOnlyTheGraceForStops(t *testing.T) {
	l := &hostLease{clock: &clock{time.Hour}}
	l.takeEpoch(1)
	grantNow(l, 1)
	l.lapse(testLease)
	for _, expected := range [][2]bool{{false, false}, {true, false}, {true, true}} {
		want(t, "must stop all, must kill", [2]bool{l.mustStopAll(), l.mustKill()}, expected)
		l.clock.now += testLease.Grace() / 2
	}
}
