package apptree

import (
	"path"
	"slices"
	"strings"
)

// KindUnit is a systemd service.
const KindUnit Kind = "unit"

var unitKind = &kind{
	name:         KindUnit,
	chosenBy:     "unit",
	traits:       awaited | oneshotable,
	whyNoSuchKey: "for a unit this is up to systemd; remove the key, and set it with systemctl edit",
	check:        checkUnits,
	keys: map[string]processKey{
		"unit": keyFor(always, readUnitName, func(p *Process) *string { return &p.Unit }).notShared("a unit"),
	},
}

const (
	serviceSuffix    = ".service"
	maxUnitNameBytes = 255
)

var otherUnitSuffixes = []string{".socket", ".target", ".timer", ".path", ".mount", ".automount", ".swap", ".device", ".slice", ".scope"}

func readUnitName(r *reader, v value) string {
	name := r.singleLine(v)
	if name == "" {
		return ""
	}
	stem := strings.TrimSuffix(name, serviceSuffix)
	switch {
	case slices.Contains(otherUnitSuffixes, path.Ext(name)):
		r.faults.refuse(v, "%s is not a service; name a .service unit", quote(name))
	case stem == "" || stem[0] == '@' || len(stem+serviceSuffix) > maxUnitNameBytes || strings.ContainsFunc(stem, notUnitCharacter):
		r.faults.refuse(v, `%s is not the name of a unit; write it as systemctl does, like "nginx.service"`, quote(name))
	case strings.Index(stem, "@") == len(stem)-1:
		r.faults.refuse(v, "%s is a template; name an instance of it after the @", quote(name))
	default:
		return stem + serviceSuffix
	}
	return ""
}

func notUnitCharacter(c rune) bool { return notBare(c) && !strings.ContainsRune(`:.\@`, c) }

// checkUnits refuses two processes that could be one service, and so stop each other.
func checkUnits(c *crossCheck) {
	type service struct {
		host HostName
		unit string
	}
	owners := map[service]Name{}
	for _, name := range c.declared.names() {
		p := c.def.Processes[name]
		if p == nil || p.Unit == "" {
			continue
		}
		for _, host := range p.Hosts {
			if owner, taken := owners[service{host, p.Unit}]; taken {
				c.faults.refuse(c.declared.table(name).field("unit"), "process %s runs %s on %s too; keep one of them, or give them different hosts",
					quote(owner), quote(p.Unit), quote(host))
				break
			}
			owners[service{host, p.Unit}] = name
		}
	}
}
