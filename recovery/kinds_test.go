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

func TestKeysOfEverydayServicesNeedTheirRulesEvenAtTheirDefaults(t *testing.T) {
	plain := parse(t, `process.p = { command = "x" }`)
	for key, isDefault := range map[string]bool{`stop_scope = "all"`: true, `stop_scope = "main"`: false} {
		def := parse(t, `process.p = { command = "x", `+key+` }`)
		equal(t, key, RulesFor(def), ServiceRules)
		equal(t, key+" keeps the digest", def.Digest() == plain.Digest(), isDefault)
		equal(t, key+" needs no restart", def.Processes["p"].RunsLike(plain.Processes["p"]), true)
	}
}

func TestAProbesTrustNeedsTheRulesOfServices(t *testing.T) {
	for _, keys := range []string{`ready = { http = "https://a/", verify = true }`, `check = { http = "https://a/", ca = "ca.pem" }`} {
		equal(t, keys, RulesFor(parse(t, `process.p = { command = "x", `+keys+` }`)), ServiceRules)
	}
}
