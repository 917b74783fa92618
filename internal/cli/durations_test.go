package cli

import (
	"testing"
	"time"
)

const day = 24 * time.Hour

func TestTimeoutTakesTimeSpans(t *testing.T) {
	for text, want := range map[string]timeout{
		"1m30s": {after: 90 * time.Second, set: true}, "1min 30 s": {after: 90 * time.Second, set: true},
		"90": {after: 90 * time.Second, set: true}, "1d": {after: day, set: true}, "Infinity": {},
	} {
		var got timeout
		if err := got.Set(text); err != nil || got != want {
			t.Errorf("%q is %+v (%v), want %+v", text, got, err, want)
		}
	}
	for _, text := range []string{"soon", "-1s", "0", "300y"} {
		if new(timeout).Set(text) == nil {
			t.Errorf("%q is accepted", text)
		}
	}
}

func TestValidForTakesTimeSpans(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"90d": 90 * day, "2y": 730 * day, "100y": 36500 * day, "12h": 12 * time.Hour, "2 weeks": 14 * day, "1.5d": 36 * time.Hour, "1day": day,
	} {
		var got validity
		if err := got.Set(text); err != nil || time.Duration(got) != want {
			t.Errorf("%q is %v (%v), want %v", text, time.Duration(got), err, want)
		}
	}
	for _, text := range []string{"1s", "101y", "4294967296y", "infinity"} {
		if new(validity).Set(text) == nil {
			t.Errorf("%q is accepted", text)
		}
	}
}
