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
		`inherit_env = false`:  ServiceRules,
		`inherit_env = []`:     ServiceRules,
		`stdin = "null"`:       ServiceRules,
		`tty = false`:          ServiceRules,
	} {
		equal(t, key, RulesFor(parse(t, `process.p = { command = "x", `+key+` }`)), want)
		equal(t, key+" as a default that nothing takes", RulesFor(parse(t, "defaults."+key+"\nprocess.p.unit = 'x.service'")), want)
	}
}
