package importer

import (
	"cmp"
	"fmt"
	"strings"
	"unicode"
)

const maxNameBytes = 100

// assignNames makes all names valid and distinct. A name that is both already is
// kept. Where a process and an application share a name, the process keeps it.
func assignNames(r *report, roots []*node) {
	taken, tries := map[string]bool{}, map[string]int{}
	all, rest := flatten(roots), []*node{}
	for _, apps := range []bool{false, true} {
		for _, n := range all {
			if n.isApp != apps {
				continue
			}
			if validName(n.name) == n.name && !taken[n.name] {
				taken[n.name] = true
			} else {
				rest = append(rest, n)
			}
		}
	}
	for _, n := range rest {
		base := validName(n.name)
		if taken[base] && n.isApp {
			base = validName(base + "-group")
		} else if taken[base] && n.group != "" && n.group != n.name {
			base = validName(n.group + "-" + base)
		}
		name := base
		for taken[name] {
			tries[base]++
			name = fmt.Sprintf("%s-%d", clip(base, maxNameBytes-10), tries[base]+1)
		}
		r.note(n.place, "%s is named %s, since names must differ, and have at most %d bytes of letters, digits and _ - . @", show(n.name), show(name), maxNameBytes)
		n.name, taken[name] = name, true
	}
}

func validName(name string) string {
	name = strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) || unicode.IsMark(r) || strings.ContainsRune("_-.@", r) {
			return r
		}
		return '-'
	}, name)
	name = strings.TrimLeftFunc(name, func(r rune) bool { return r == '-' || r == '.' || unicode.IsMark(r) })
	return cmp.Or(clip(name, maxNameBytes), "process")
}

func clip(name string, bytes int) string {
	return strings.ToValidUTF8(name[:min(len(name), bytes)], "")
}
