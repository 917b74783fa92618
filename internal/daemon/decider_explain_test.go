package daemon

import (
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/net/keys"
)

// A plan says whether a file differs from the definition in force, and so whether a guessed secret is right.
func TestOnlyOperatorsPlanWithAFile(t *testing.T) {
	for op, open := range map[api.Op]bool{api.OpWhy: true, api.OpPlan: true, api.OpPlanFile: false} {
		if got := forbidden(keys.Viewer, op) == ""; got != open {
			t.Errorf("a viewer may ask for %s: %t", op, got)
		}
	}
	response := new(deciderShell).plan(api.OpPlan, api.Supposition{Source: "process.p.command = 'p'"})
	if response.Error == nil || response.Error.Failure != api.Forbidden {
		t.Errorf("a viewer's request with a file: %+v", response)
	}
}
