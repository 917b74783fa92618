package notify

import (
	"testing"
	"time"

	"coppice/detector"
	"coppice/internal/sys/wait"
)

func TestOnlyTheReloadThatWasAskedForCounts(t *testing.T) {
	ready := detector.Notice{Ready: true}
	for name, c := range map[string]struct {
		notices []detector.Notice
		done    bool
	}{
		"READY alone":       {[]detector.Notice{ready}, false},
		"READY first":       {[]detector.Notice{ready, {Reloading: true}}, false},
		"an earlier reload": {[]detector.Notice{{Reloading: true, SentAt: time.Second}, ready}, false},
		"a later one":       {[]detector.Notice{{Reloading: true, SentAt: time.Hour}, ready, ready}, true},
		"without a time":    {[]detector.Notice{{Reloading: true}, {Reloading: true}, ready}, true},
	} {
		r := &Reload{Begun: make(chan struct{}), Done: make(chan struct{}), askedAt: time.Minute}
		for _, notice := range c.notices {
			r.hear(notice)
		}
		if wait.IsClosed(r.Done) != c.done {
			t.Errorf("%s: done is not %t", name, c.done)
		}
	}
}
