package always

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
		if got := fmt.Sprint(HasReasons(&status)); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAPanicIsFound(t *testing.T) {
	for log, crashed := range map[string]bool{
		"started\npanic: nil map\n\ngoroutine 1\n": true,
		"fatal error: newosproc\n":                 true,
		"process a said: panic: nil map\n":         false,
	} {
		if err := NoPanic("h1", log); (err != nil) != crashed {
			t.Errorf("%q gives %v", log, err)
		}
	}
}
