package nshost

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
)

// rule is an nftables match for frames to drop. They are dropped on the bridge,
// since a sender would be told of a drop on its own host.
type rule string

// ports matches the host's port on the bridge, whichever boot it is in.
func (id hostID) ports() string { return `"` + id.portPrefix() + `*"` }

func between(from, to hostID) rule {
	return rule("iifname " + from.ports() + " oifname " + to.ports())
}

func cutRules(a, b hostID) []rule { return []rule{between(a, b), between(b, a)} }

func oneWayRules(from, to hostID) []rule {
	return []rule{
		between(from, to) + " ether type ip",
		between(from, to) + " ether type ip6 meta l4proto != ipv6-icmp",
		between(from, to) + " icmpv6 type != { nd-neighbor-solicit, nd-neighbor-advert }",
	}
}

func isolationRules(id hostID) []rule {
	return []rule{rule("iifname " + id.ports()), rule("oifname " + id.ports())}
}

func (h *hub) Drop(rules []rule, _ noReply) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, r := range rules {
		if !slices.Contains(h.drops, r) {
			h.drops = append(h.drops, r)
		}
	}
	return h.applyRules()
}

func (h *hub) Loss(percent int, _ noReply) error {
	if percent < 0 || percent > 100 {
		return fmt.Errorf("a loss of %d%% is not between 0 and 100", percent)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.loss = percent
	return h.applyRules()
}

func (h *hub) Heal(_ bool, _ noReply) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.drops, h.loss = nil, 0
	return h.applyRules()
}

// applyRules replaces all rules in one transaction.
func (h *hub) applyRules() error {
	rules := slices.Clone(h.drops)
	for _, m := range h.machines {
		if m.boot != nil && m.boot.frozen {
			rules = append(rules, isolationRules(m.id)...)
		}
	}
	if h.loss > 0 {
		rules = append(rules, rule(fmt.Sprintf("numgen random mod 100 <= %d", h.loss-1)))
	}
	var script strings.Builder
	script.WriteString("add table bridge faults\n" +
		"add chain bridge faults forward { type filter hook forward priority 0; }\n" +
		"flush chain bridge faults forward\n")
	for _, r := range rules {
		fmt.Fprintf(&script, "add rule bridge faults forward %s drop\n", r)
	}
	nft := exec.Command(h.nft, "-f", "-")
	nft.Stdin = strings.NewReader(script.String())
	if output, err := nft.CombinedOutput(); err != nil {
		return fmt.Errorf("nft: %w: %s", err, output)
	}
	return nil
}
