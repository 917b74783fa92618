package recovery

import "testing"

func TestLenientSpellingsNeedServiceRules(t *testing.T) {
	for key, want := range map[string]Rules{
		`retry = "24h"`: FirstRules, `retry = "1d"`: ServiceRules, `restart = "never"`: FirstRules, `restart = "Never"`: ServiceRules,
		`interface = "eth0", stop_timeout = 5`: ServiceRules,
	} {
		equal(t, key, RulesFor(parse(t, `process.p = { command = "x", `+key+` }`)), want)
	}
}
