package importer

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"coppice/internal/sys/plain"
)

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
	}
	for _, line := range Summary(notes) {
		write(top, "# "+line)
	}
	for _, n := range flatten(roots) {
		table, fields := "process", n.fields
		if n.isApp {
			table, fields = "app", []field{{n.place, "members", namesOf(n.members)}, {n.place, "order", `"parallel"`}, {n.place, "critical", "[]"}}
		}
		if len(n.needs) > 0 {
			fields = append(fields, field{n.place, "needs", namesOf(n.needs)})
		}
		if len(n.after) > 0 {
			fields = append(fields, field{n.place, "after", namesOf(n.after)})
		}
		write(n.place, "")
		write(n.place, fmt.Sprintf("[%s.%s]", table, tomlKey(n.name)))
		for _, f := range fields {
			write(f.place, f.key+" = "+f.value)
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
