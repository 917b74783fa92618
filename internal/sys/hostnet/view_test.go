package hostnet

import (
	"net/netip"
	"testing"
)

var prefix = netip.MustParsePrefix

// sampleView has the stacked links that not every kernel lets a test make.
func sampleView(virtual ...Address) *View {
	live := func(index int, name string) Link { return Link{Index: index, Name: name, up: true, carrier: true} }
	dead := func(index int, name string) Link { return Link{Index: index, Name: name, up: true} }
	over := func(parent int, l Link) Link { l.parent = parent; return l }
	in := func(master int, l Link) Link { l.master = master; return l }
	return &View{
		links: []Link{
			live(1, "live"), dead(2, "dead"), {Index: 3, Name: "off"}, live(4, "no-ports"),
			over(1, live(5, "live.7")), over(2, live(6, "dead.7")),
			live(7, "half-bond"), in(7, dead(8, "a")), in(7, live(9, "b")),
			live(10, "dead-bond"), in(10, dead(11, "c")), in(10, dead(12, "d")),
			in(14, over(10, live(13, "dead-bond.7"))), live(14, "bridge"),
		},
		Addresses: append([]Address{
			{Prefix: prefix("10.0.0.1/8"), Link: 1},
			{Prefix: prefix("10.1.0.1/24"), Link: 2},
			{Prefix: prefix("192.0.2.2/24"), Link: 2},
			{Prefix: prefix("192.0.2.1/24"), Link: 1},
			{Prefix: prefix("192.0.2.3/24"), Link: 3},
		}, virtual...),
	}
}

func TestAnInterfaceNeedsACarrierAllTheWayDown(t *testing.T) {
	for name, want := range map[string]string{
		"live": "", "no-ports": "", "live.7": "", "half-bond": "",
		"absent":    "interface absent is missing",
		"off":       "interface off is down",
		"dead":      "interface dead has no carrier",
		"dead.7":    "interface dead.7 has no carrier",
		"dead-bond": "interface dead-bond has no carrier",
		"bridge":    "interface bridge has no carrier",
	} {
		if got := sampleView().Lack(Need{Interface: name}); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}

func TestAnAddressIsJudgedWhereItIsOrWouldGo(t *testing.T) {
	held := func(address string, link int, routeless bool) []Address {
		return []Address{{Prefix: prefix(address), Link: link, Virtual: true, routeless: routeless}}
	}
	for name, test := range map[string]struct {
		address, iface string
		present        []Address
		want           string
	}{
		"one of three on the subnet works":  {"192.0.2.50/24", "", nil, ""},
		"it is on one that does not":        {"192.0.2.50/24", "", held("192.0.2.50/24", 2, true), "interface dead has no carrier"},
		"it is to go to another":            {"192.0.2.50/24", "live", held("192.0.2.50/24", 2, true), ""},
		"a wider subnet does not stand in":  {"10.1.0.50/24", "", nil, "interface dead has no carrier"},
		"no subnet":                         {"203.0.113.5/24", "", nil, "no interface is on the subnet of 203.0.113.5/24"},
		"a virtual address makes no subnet": {"203.0.113.5/24", "", held("203.0.113.6/24", 1, false), "no interface is on the subnet of 203.0.113.5/24"},
		"a named interface needs none":      {"203.0.113.5/24", "live", held("203.0.113.5/24", 1, false), ""},
		"unless it relied on its route":     {"203.0.113.5/24", "live", held("203.0.113.5/24", 1, true), "interface live has lost its address on the subnet of 203.0.113.5/24"},
		"the host's own":                    {"192.0.2.1/32", "live", nil, "192.0.2.1 is already an address of this host"},
	} {
		if got := sampleView(test.present...).Lack(Need{prefix(test.address), test.iface}); got != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}
