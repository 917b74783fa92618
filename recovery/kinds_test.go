package recovery

import "testing"

func TestOnlyAnAddressHadAnInterfaceUnderTheFirstRules(t *testing.T) {
	for key, want := range map[string]Rules{
		`address = "192.0.2.1/24"`: FirstRules,
		`command = "x"`:            SickHostRules,
		`unit = "x"`:               SickHostRules,
		`ocf = "test:Dummy"`:       SickHostRules,
	} {
		equal(t, key, RulesFor(parse(t, `process.p = { interface = "eth0", `+key+` }`)), want)
	}
}
