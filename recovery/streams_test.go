package recovery

import "testing"

func TestStreamsAndInheritanceNeedTheServiceRules(t *testing.T) {
	for key, want := range map[string]Rules{
		`log = "/dev/null"`:    FirstRules,
		`log = "/proc/1/fd/1"`: ServiceRules,
		`log = "/dev/stderr"`:  ServiceRules,
		`inherit_env = true`:   ServiceRules,
		`stdin = "open"`:       ServiceRules,
		`tty = true`:           ServiceRules,
	} {
		equal(t, key, RulesFor(parse(t, `process.p = { command = "x", `+key+` }`)), want)
	}
}
