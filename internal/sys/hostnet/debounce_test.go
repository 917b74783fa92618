package hostnet

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

// changesOver plays stretches of time in which a link works and is down by turns,
// and returns each change of the reported lack.
func changesOver(stretches ...time.Duration) (changes []string) {
	var now time.Duration
	v := &newDebouncers(now, "").running
	for i, stretch := range stretches {
		for end := now + stretch; now < end; now += 10 * ms {
			was := v.lack
			if v.see(now, []string{"", "down"}[i%2]); v.lack != was {
				changes = append(changes, fmt.Sprintf("%s %s", now, v.lack))
			}
		}
	}
	return changes
}

func TestDebouncing(t *testing.T) {
	const s = time.Second
	for name, test := range map[string]struct {
		stretches []time.Duration
		want      []string
	}{
		"a brief outage is ridden out": {[]time.Duration{s, 200 * ms, 5 * s}, nil},
		"so is one now and then":       {slices.Repeat([]time.Duration{s, 200 * ms}, 50), nil},
		"a return counts at once":      {[]time.Duration{s, s, s}, []string{"1.38s down", "2s "}},
		"and so does a second":         {[]time.Duration{s, s, s, s, s}, []string{"1.38s down", "2s ", "3.38s down", "4s "}},
		"rare losses are no flapping":  {[]time.Duration{s, s, 4 * s, s, 4 * s, s, s}, []string{"1.38s down", "2s ", "6.38s down", "7s ", "11.38s down", "12s "}},
		"a flapping link must prove itself": {
			append(slices.Repeat([]time.Duration{s}, 10), 5*s, s, s),
			[]string{"1.38s down", "2s ", "3.38s down", "4s ", "5.38s down", "6s down from time to time", "13s ", "15.38s down", "16s "},
		},
		"brief outages add up": {
			append(slices.Repeat([]time.Duration{50 * ms, 150 * ms}, 20), 5*s),
			[]string{"1.54s down", "1.6s down from time to time", "7s "},
		},
	} {
		if got := changesOver(test.stretches...); !slices.Equal(got, test.want) {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}

func TestTheFirstLookCountsAtOnce(t *testing.T) {
	v := &newDebouncers(time.Hour, "down").running
	if v.lack != "down" {
		t.Errorf("the lack is %q", v.lack)
	}
	if v.see(time.Hour+ms, ""); v.lack != "" {
		t.Errorf("after the return the lack is %q", v.lack)
	}
}

// Each host looks at its own moments, so either may be the first to see a shared fault.
func TestAStandbyIsNeverFitWhileTheRunningHostIsNotForTheSameFault(t *testing.T) {
	const lost, back, end = time.Second, 3 * time.Second, 5 * time.Second
	type host struct {
		*debouncer
		looksAt time.Duration
	}
	for skew := -pollEvery; skew <= pollEvery; skew += ms {
		running := &host{&newDebouncers(0, "").running, pollEvery}
		standby := &host{&newDebouncers(0, "").standby, pollEvery + skew}
		var unfitFor time.Duration
		for now := time.Duration(0); now < end; now += ms {
			for _, h := range []*host{running, standby} {
				if now < h.looksAt {
					continue
				}
				seen := ""
				if lost <= now && now < back {
					seen = "down"
				}
				h.see(now, seen)
				if h.looksAt = now + pollEvery; h.pending() {
					h.looksAt = now + pollClosely
				}
			}
			if running.lack == "" {
				continue
			}
			if unfitFor += ms; standby.lack == "" {
				t.Fatalf("with a skew of %s the process would move at %s", skew, now)
			}
		}
		if unfitFor < back-lost-500*ms || standby.lack != "" {
			t.Fatalf("with a skew of %s the host was unfit for %s, and the standby ends with %q", skew, unfitFor, standby.lack)
		}
	}
}
