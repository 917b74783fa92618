package apptree

import "testing"

var kindsButAddress = []string{"command = 'web'", "command = 'setup'\noneshot = true", "unit = 'nginx'", "ocf = 'heartbeat:Dummy'"}

func TestAnyKindFollowsAnInterfaceWithoutARestart(t *testing.T) {
	for _, kind := range kindsButAddress {
		plain := mustParse(t, "[process.p]\n"+kind)
		following := mustParse(t, "[process.p]\ninterface = 'eth1'\n"+kind)
		equal(t, following.Processes["p"].Interface, "eth1")
		if plain.Digest() == following.Digest() {
			t.Errorf("%q: the interface is not part of the digest", kind)
		}
		if !plain.Processes["p"].RunsLike(following.Processes["p"]) {
			t.Errorf("%q: naming an interface restarts it", kind)
		}
	}
}

func TestADefaultInterfaceReachesOnlyAddresses(t *testing.T) {
	for _, kind := range kindsButAddress {
		processes := "[process.p]\n" + kind + "\n[process.ip]\naddress = '192.0.2.50/24'\n"
		byDefault := mustParse(t, "[defaults]\ninterface = 'eth1'\n"+processes)
		equal(t, []string{byDefault.Processes["p"].Interface, byDefault.Processes["ip"].Interface}, []string{"", "eth1"})
		equal(t, byDefault.Digest(), mustParse(t, processes+"interface = 'eth1'").Digest())
	}
}
