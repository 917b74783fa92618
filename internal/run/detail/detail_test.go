package detail

import (
	"testing"
)

func TestQuotedOutputHidesSecretCutInTwo(t *testing.T) {
	env := map[string]string{"KEY": "first line\nsecond line", "DEBUG": "1"}
	if got := quoteTail("nd line 1 first line\nsecond line\n", true, env); got != "1 $KEY" {
		t.Errorf("got %q", got)
	}
}
