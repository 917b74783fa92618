package why

import (
	"fmt"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// mostWaits bounds a chain of waits, and mostHosts the hosts at its end.
const (
	mostWaits = 12
	mostHosts = 5
)

// waitChain lists what n waits for, what that waits for, and so on. It also returns
// the last node of the chain, and the hosts in it.
func waitChain(f facts, n *apptree.Node) (waits []api.Wait, last *apptree.Node, hosts []apptree.HostName) {
	for seen := []*apptree.Node{n}; len(seen) <= mostWaits; seen = append(seen, n) {
		obstacle := f.obstacle(n)
		for _, host := range obstacle.Hosts[:min(len(obstacle.Hosts), mostHosts)] {
			because := fmt.Sprintf("%s may still run on %s, and two copies must never run", n.Name, host)
			if obstacle.Kind == recovery.NoHost {
				because = fmt.Sprintf("%s could run on %s", n.Name, host)
			}
			if state := f.hostState(host); state.Reason != "" {
				hosts = append(hosts, host)
				waits = append(waits, api.Wait{SubjectState: state, Because: because})
			}
		}
		if obstacle.Process == nil || slices.Contains(seen, obstacle.Process) {
			break
		}
		waits = append(waits, api.Wait{SubjectState: f.nodeState(obstacle.Process), Because: whyItWaits(f, n, obstacle)})
		n = obstacle.Process
	}
	return waits, n, hosts
}

// whyItWaits says why n waits for a process.
func whyItWaits(f facts, n *apptree.Node, obstacle recovery.Obstacle) string {
	other := obstacle.Process
	switch {
	case obstacle.Kind == recovery.NotStopped:
		return fmt.Sprintf("%s waits until %s is gone", n.Name, other.Name)
	case obstacle.Kind == recovery.Missing:
		return fmt.Sprintf("%s is up without its member %s", n.Name, other.Name)
	case n.Contains(other):
		return fmt.Sprintf("%s waits for its member %s", n.Name, other.Name)
	}
	if words, awaited := startsAfter(n, func(n *apptree.Node) bool { return n.Contains(other) }); awaited == other {
		return words
	} else if awaited != nil {
		return fmt.Sprintf("%s, and so waits for its member %s", words, other.Name)
	}
	if words, awaited := startsAfter(n, func(n *apptree.Node) bool { return f.obstacle(n).Process == other }); awaited != nil {
		return fmt.Sprintf("%s, which in turn waits for %s", words, other.Name)
	}
	return fmt.Sprintf("%s waits for %s, through what must start before it", n.Name, other.Name)
}

// startsAfter finds a node for which holds is true, and which must start before n or
// an application above n. It returns the rule in words, and that node.
func startsAfter(n *apptree.Node, holds func(*apptree.Node) bool) (string, *apptree.Node) {
	for above := n; above != nil; above = above.Parent {
		var words string
		var awaited *apptree.Node
		if i := slices.IndexFunc(above.Needs, holds); i >= 0 {
			words, awaited = "needs", above.Needs[i]
		} else if i := slices.IndexFunc(above.After, holds); i >= 0 {
			words, awaited = "starts after", above.After[i]
		}
		for earlier := above.Previous; earlier != nil && awaited == nil; earlier = earlier.Previous {
			if holds(earlier) {
				words, awaited = fmt.Sprintf("starts in %s after", above.Parent.Name), earlier
			}
		}
		if awaited != nil && above == n {
			return fmt.Sprintf("%s %s %s", n.Name, words, awaited.Name), awaited
		} else if awaited != nil {
			return fmt.Sprintf("%s is part of %s, which %s %s", n.Name, above.Name, words, awaited.Name), awaited
		}
	}
	return "", nil
}
