package apptree

import (
	"slices"
	"testing"
)

func TestKeysOnStartsAndExits(t *testing.T) {
	expectMarked(t, `defaults.command = "x"
process.a.success_codes = [] #! list one
process.b.success_codes = [0, 256] #! 0 to 255
process.c.success_codes = ["2"] #! without quotes
process.d.start_retries = -1 #! out of range
process.e.env_format = "yaml" #! "dotenv"`)

	plain := mustParse(t, `process.a = { command = "x" }`)
	for _, keys := range []string{`autostart = true`, `success_codes = [0]`, `env_format = "systemd"`} {
		if def := mustParse(t, `process.a = { command = "x", `+keys+` }`); def.Digest() != plain.Digest() || !def.HasLenientSpelling() {
			t.Errorf("%s changes the digest, or passes for what the first release reads", keys)
		}
	}
	p := mustParse(t, `process.a = { command = "x", autostart = false, success_codes = [2, 0, 2], start_retries = 0 }`).Processes["a"]
	if !p.Manual || !slices.Equal(p.SuccessCodes, []int{0, 2}) || *p.StartRetries != 0 || !p.RunsLike(plain.Processes["a"]) {
		t.Errorf("got %+v", p)
	}
}
