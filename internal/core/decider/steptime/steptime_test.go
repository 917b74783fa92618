package steptime_test

import (
	"fmt"
	"testing"
	"time"

	"coppice/internal/core/decider/steptime"
	"coppice/internal/testing/testdecider"
)

func TestClockNeverGoesBack(t *testing.T) {
	clock := steptime.NewClock(10)
	clock.Advance(20)
	clock.Advance(15)
	testdecider.Want(t, "now", clock.Now(), 20)
	testdecider.Want(t, "start", clock.Started(), 10)
}

func TestAlarmIsDueAtTheEarliestTimeStillToCome(t *testing.T) {
	clock := steptime.NewClock(10)
	alarm := steptime.NewAlarm(clock)
	for _, at := range []time.Duration{30, 10, 20, 5, 40} {
		testdecider.Want(t, fmt.Sprint("passed ", at), alarm.Passed(at), at <= 10)
	}
	testdecider.Want(t, "deadline", fmt.Sprint(alarm.Deadline()), "20ns true")
	clock.Advance(20)
	_, due := alarm.Deadline()
	testdecider.Want(t, "due again once its time has come", due, false)
	alarm.Reset()
	alarm.Passed(30)
	testdecider.Want(t, "deadline after a reset", fmt.Sprint(alarm.Deadline()), "30ns true")
}
