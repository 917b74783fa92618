package importer

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"coppice/internal/sys/plain"
)

const maxNameBytes = 100

// node is a process or an application of the definition to be.
type node struct {
	place
	name, group string
	isApp       bool
	// off leaves a process as a comment.
	off                   bool
	priority              int
	fields                []field
	members, after, needs []*node
}

// field is a key with a value in TOML.
type field struct {
	place
	key, value string
}

func (n *node) set(at place, key, value string) { n.fields = append(n.fields, field{at, key, value}) }

func (n *node) runs() bool {
	return !n.off && (!n.isApp || slices.ContainsFunc(n.members, (*node).runs))
}

func running(nodes []*node) []*node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return !n.runs() })
}

func flatten(nodes []*node) (all []*node) {
	for _, n := range nodes {
		all = append(append(all, n), flatten(n.members)...)
	}
	return all
}

// name makes all names valid and distinct. Those that are fine come first, and processes before applications.
func (c *conversion) name(roots []*node) {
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
		c.note(n.place, "%s is named %s, since names must differ, and have at most %d bytes of letters, digits and _ - . @", show(n.name), show(name), maxNameBytes)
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

// render returns the definition, and for each of its lines where it came from.
func render(path string, roots []*node, notes []Note) (toml string, origins []place) {
	var out strings.Builder
	write := func(at place, line string) {
		out.WriteString(line + "\n")
		origins = append(origins, at)
	}
	top := place{path, 1}
	write(top, "# Imported from "+plain.Line(path))
	if len(notes) > 0 {
		write(top, "#")
		write(top, "# Left out, or different here:")
	}
	for _, note := range notes {
		write(top, "#   "+note.String())
	}
	for _, n := range flatten(roots) {
		prefix, table, fields := "", "process", n.fields
		if !n.runs() {
			prefix = "# "
		}
		if n.isApp {
			members := n.members
			if n.runs() {
				members = running(members)
			}
			table, fields = "app", []field{{n.place, "members", namesOf(members)}, {n.place, "order", `"parallel"`}, {n.place, "critical", "[]"}}
		}
		if len(n.needs) > 0 {
			fields = append(fields, field{n.place, "needs", namesOf(n.needs)})
		}
		if len(n.after) > 0 {
			fields = append(fields, field{n.place, "after", namesOf(n.after)})
		}
		write(n.place, "")
		write(n.place, fmt.Sprintf("%s[%s.%s]", prefix, table, tomlKey(n.name)))
		for _, f := range fields {
			write(f.place, prefix+f.key+" = "+f.value)
		}
	}
	return out.String(), origins
}

func namesOf(nodes []*node) string {
	names := make([]string, len(nodes))
	for i, n := range nodes {
		names[i] = n.name
	}
	return array(names)
}

func array(words []string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = quote(word)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

var bareKey = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)

func tomlKey(name string) string {
	if bareKey.MatchString(name) {
		return name
	}
	return quote(name)
}

// quote returns a TOML string on one line. Unlike the TOML library, it also
// escapes what only a terminal would act on, such as bidirectional controls.
func quote(text string) string {
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			out.WriteString(`\` + string(r))
		case r == '\n':
			out.WriteString(`\n`)
		case r == '\t':
			out.WriteString(`\t`)
		case unicode.IsPrint(r):
			out.WriteRune(r)
		case r > 0xffff:
			fmt.Fprintf(&out, `\U%08X`, r)
		default:
			fmt.Fprintf(&out, `\u%04X`, r)
		}
	}
	return `"` + out.String() + `"`
}
