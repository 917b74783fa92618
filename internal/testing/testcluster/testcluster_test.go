package testcluster

import (
	"fmt"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
)

func TestAStateWithoutAReasonIsFound(t *testing.T) {
	crashed := api.Node{Name: "db", State: aggregate.Crashed}
	for want, status := range map[string]api.Status{
		"<nil>":                     {Hosts: []api.Host{{State: aggregate.Up}, {State: aggregate.Crashed, Reason: "it is not heard"}}},
		"application db is crashed": {Apps: []api.App{{Node: crashed}}},
		"process db is crashed":     {Processes: []api.Process{{Node: crashed}}},
		"host h1 is unknown":        {Hosts: []api.Host{{Name: "h1"}}},
		"decider h1 is unknown":     {Deciders: []api.Decider{{Name: "h1"}}},
	} {
		if got := fmt.Sprint(checkReasons(&status)); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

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
