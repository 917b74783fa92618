package alert

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/await"
)

func TestLocalAlertsGoFirstAndAreDroppedLast(t *testing.T) {
	var q queue
	for seq := range uint64(maxWaiting - 1) {
		q.add(Alert{Seq: seq + 5}, time.Time{})
	}
	if q.add(Alert{ID: "quorum"}, time.Time{}) || q.head().ID != "quorum" || q.done(9999) != 4 {
		t.Fatalf("the head is %+v, and all is done up to %d", q.head(), q.done(9999))
	}
	if !q.add(Alert{Seq: 2000}, time.Time{}) || q.len() != maxWaiting || q.head().ID != "quorum" || q.done(9999) != 5 {
		t.Fatalf("after an overflow, %d wait, the head is %+v, and all is done up to %d", q.len(), q.head(), q.done(9999))
	}
	if removed := q.remove(func(w waiting) bool { return !w.isLocal() }); removed != maxWaiting-1 || len(q.local()) != 1 || q.done(9999) != 9999 {
		t.Errorf("%d were removed, which leaves %v", removed, q.local())
	}
}

func TestQuorumAlertHasTheTimeAtWhichTheChangeBegan(t *testing.T) {
	q := quorumWatch{had: true}
	if _, changed := q.observe(QuorumSample{Now: time.Second, Wall: 7}, time.Second, "a"); changed {
		t.Fatal("one sample made an alert")
	}
	if a, changed := q.observe(QuorumSample{Now: 2 * time.Second, Wall: 8}, time.Second, "a"); !changed || a.State != Lost || a.Time.UnixNano() != 7 {
		t.Fatalf("got %+v, %v", a, changed)
	}
	if _, changed := q.observe(QuorumSample{Now: time.Hour, Last: true}, time.Second, "a"); changed {
		t.Error("the loss was reported twice")
	}
}

func TestRequestsDuringAWriteMakeOneMoreWrite(t *testing.T) {
	var writes atomic.Int32
	release := make(chan struct{})
	w := recordWriter{write: func() { writes.Add(1); <-release }}
	w.request()
	await.Until(t, "the first write has begun", func() bool { return writes.Load() == 1 })
	w.request()
	w.request()
	close(release)
	await.Until(t, "the writer is idle", func() bool { return !w.busy() })
	if writes.Load() != 2 {
		t.Errorf("%d writes", writes.Load())
	}
}

func TestAnswersAreSharedOnlyWithOlderAlerts(t *testing.T) {
	var asked atomic.Int32
	p := peers{self: "b", ask: func(context.Context, apptree.HostName) (api.AlertProgress, error) { asked.Add(1); return nil, nil }}
	p.setMembers([]apptree.HostName{"a", "b", "c"})
	old := time.Now().Add(-time.Minute)
	p.progress(t.Context(), old, time.Hour)
	if answers := p.progress(t.Context(), old, time.Hour); asked.Load() != 2 || !answers[0].ahead || answers[2].ahead {
		t.Fatalf("%d questions gave %+v", asked.Load(), answers)
	}
	if p.progress(t.Context(), time.Now(), time.Hour); asked.Load() != 4 {
		t.Error("an alert got answers that are older than itself")
	}
}
