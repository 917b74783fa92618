package testcluster

import (
	"testing"
)

func TestLogsAreMergedByTimeWithEachEventOnce(t *testing.T) {
	got := mergeLogs([]string{
		"2026-01-01T10:00:01Z info decider-h1 host h2 up {\"index\": 2}\n2026-01-01T10:00:04Z info monitor-h1 started\n",
		"2026-01-01T10:00:02Z info decider-h2 host h2 up {\"index\": 2}\n2026-01-01T10:00:03Z info monitor-h2 started\nlast words\n",
	})
	want := "10:00:01Z info decider-h1 host h2 up {\"index\": 2}\n10:00:03Z info monitor-h2 started\nlast words\n10:00:04Z info monitor-h1 started\n"
	if got != want {
		t.Errorf("got:\n%swant:\n%s", got, want)
	}
}
