package apptree

import (
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"coppice/aggregate"
)

var clusterSection = section{
	keys: []string{"name", "deciders", "lease", "settle", "settle_max", "strategy", "max_suspicions", "combine", "commit"},
}

// clusterReader reads what is not about processes: [host], [cluster] and [[alert]].
// Afterwards the definition has at least one host, and every decider is one of them.
type clusterReader struct {
	def      *Definition
	faults   *faults
	declared *declarations
	reader   *reader
}

func (cr *clusterReader) readHosts(hosts []value) {
	if len(hosts) == 0 {
		cr.declared.addHost(&Host{Name: LocalHost, Address: "127.0.0.1", Port: defaultPort}, table{})
		return
	}
	spellings := map[string]string{}
	for _, v := range hosts {
		cr.checkHostName(v, spellings)
		t := cr.reader.table(v, hostSection)
		cr.declared.addHost(readHost(cr.reader, t), t)
	}
}

// checkHostName ignores case, as names in certificates do.
func (cr *clusterReader) checkHostName(v value, spellings map[string]string) {
	folded := strings.ToLower(v.key)
	switch {
	case !cr.reader.checkName(v, v.key, maxHostNameBytes):
	case strings.ContainsFunc(v.key, func(c rune) bool { return c > unicode.MaxASCII }):
		cr.faults.refuse(v, "a host's name goes into its certificate and must be ASCII; rename the host")
	case slices.Contains(reservedHostNames, folded):
		cr.faults.refuse(v, "the name is reserved for other keys in the key folder; rename the host")
	case spellings[folded] != "":
		cr.faults.refuse(v, "the name differs from %s only in case; rename one of them", quote(spellings[folded]))
	}
	spellings[folded] = v.key
}

func (cr *clusterReader) readCluster(v value) {
	t := cr.reader.table(v, clusterSection)
	c := Cluster{
		Name:          "coppice",
		Lease:         2 * time.Second,
		Settle:        10 * time.Millisecond,
		Strategy:      DST2,
		MaxSuspicions: 5,
		Combine:       aggregate.Majority,
		Commit:        CommitWeak,
	}
	optional(cr.reader, t, "name", &c.Name, readClusterName)
	if deciders := t.field("deciders"); deciders.present() {
		c.Deciders = cr.deciders(deciders)
	}
	optional(cr.reader, t, "lease", &c.Lease, durationWithin(minLease, maxLease))
	optional(cr.reader, t, "settle", &c.Settle, durationOrZero)
	c.SettleMax = max(time.Second, c.Settle)
	optional(cr.reader, t, "settle_max", &c.SettleMax, settleMaxFor(c.Settle))
	optional(cr.reader, t, "strategy", &c.Strategy, wordOf(DST1, DST2, DST3))
	optional(cr.reader, t, "max_suspicions", &c.MaxSuspicions, orNever(countFrom(0)))
	optional(cr.reader, t, "combine", &c.Combine, operator)
	optional(cr.reader, t, "commit", &c.Commit, wordOf(CommitWeak, CommitForced))

	if t.lacks("deciders") {
		if hosts := cr.def.HostOrder; len(hosts) == 1 {
			c.Deciders = slices.Clone(hosts)
		} else {
			cr.missingDeciders(t)
		}
	}
	cr.def.Cluster = c
	cr.def.decidersAt = cr.faults.at(t.field("deciders").line(), "")
}

func (cr *clusterReader) missingDeciders(cluster table) {
	hosts := cr.def.HostOrder
	line := cr.declared.hostTable(hosts[1]).line()
	if cluster.present() {
		line = cluster.line()
	}
	example := hosts[:1]
	if len(hosts) >= 3 {
		example = hosts[:3]
	}
	cr.faults.fail(line, "there are several hosts but no deciders; name 1, 3, 5 or 7 in [cluster], such as deciders = [%s]", quoteAll(example))
}

func readClusterName(r *reader, v value) string {
	name := r.text(v)
	if name != "" {
		r.checkName(v, name, maxNameBytes)
	}
	return name
}

func settleMaxFor(settle time.Duration) func(*reader, value) time.Duration {
	return func(r *reader, v value) time.Duration {
		before := r.faults.count()
		longest := durationOrZero(r, v)
		if r.faults.count() == before && longest < settle {
			r.faults.refuse(v, "%s is less than settle, which is %s; raise it, or lower settle", brief(longest), brief(settle))
		}
		return longest
	}
}

func (cr *clusterReader) deciders(v value) []HostName {
	items, _ := v.items()
	switch n := len(items); {
	case n > maxDeciders:
		cr.faults.refuse(v, "%d deciders are too many; use 1, 3, 5 or 7 (other hosts need only a monitor)", n)
	case n == 2:
		cr.faults.refuse(v, "%s", evenDeciders(n))
	}
	deciders := cr.reader.hostNames(v)
	listeners := map[string]HostName{}
	for _, name := range deciders {
		host, t := cr.def.Hosts[name], cr.declared.hostTable(name)
		endpoint := strings.ToLower(host.Endpoint())
		if other, taken := listeners[endpoint]; taken && host.Address != "" {
			cr.faults.refuse(t.field("address"), "decider %s listens on %s too; give each its own address or port", quote(other), endpoint)
		}
		listeners[endpoint] = name
	}
	return deciders
}

// CheckFounding refuses to found a cluster on an even number of deciders. Parse
// accepts four and six, as steps of a change between two odd numbers. An error is
// of type Errors.
func (d *Definition) CheckFounding() error {
	n := len(d.Cluster.Deciders)
	if n%2 == 1 {
		return nil
	}
	fault := d.decidersAt
	fault.Message = "cluster.deciders: " + evenDeciders(n)
	return Errors{fault}
}

func evenDeciders(n int) string {
	return fmt.Sprintf("a majority of %d deciders is %d, so they survive no more failures than %d would, and an even split stops both halves; "+
		"add a witness (a small host that runs only a decider), or remove one", n, aggregate.Quorum(n), n-1)
}
