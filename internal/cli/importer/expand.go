package importer

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// An expansion is deferred if its value is known only when the process starts, like
// that of an inherited variable. It stays in the text as its name between two marks,
// until wrapInShell has a shell fill it in. The mark is NUL, which readText lets no
// file hold.
const (
	mark      = "\x00"
	envPrefix = "ENV_"
	hostName  = "host_node_name"
)

// scope holds what %(name)s stands for.
type scope map[string]string

var (
	expansion = regexp.MustCompile(`%(?:%|\(([^()]*)\)([-+ #0]*\d{0,3}(?:\.\d{1,3})?)([sdixXo]))?`)
	shellName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)
	// provided are the variables that Coppice gives every process.
	provided = []string{"PATH", "HOME", "USER", "LOGNAME"}
)

// expander gives the values of supervisord's settings, with expansions such as
// %(here)s replaced. It bounds the total size of what it produces, since a short
// file can expand to a huge definition.
type expander struct {
	report *report
	// given holds the values that the user supplied with --set.
	given    map[string]string
	expanded int
}

// exhausted reports whether the bound is passed, which has been reported.
func (e *expander) exhausted() bool { return e.expanded > maxBytes }

// expand replaces the expansions in a value, and marks those that must be deferred.
func (e *expander) expand(s *setting, known scope) string {
	text := s.text()
	e.spend(s.place, len(text)+1)
	if e.exhausted() {
		return ""
	}
	return expansion.ReplaceAllStringFunc(text, func(match string) string {
		if e.exhausted() {
			return ""
		}
		value := e.substitute(s, known, expansion.FindStringSubmatch(match))
		e.spend(s.place, len(value))
		return value
	})
}

// spend counts bytes against the bound.
func (e *expander) spend(at place, bytes int) {
	if e.expanded <= maxBytes && e.expanded+bytes > maxBytes {
		e.report.fail(at, "the values expand to more than %d MiB; lower numprocs, or import fewer programs at a time", maxBytes>>20)
	}
	e.expanded += bytes
}

// substitute returns the text for one match of expansion.
func (e *expander) substitute(s *setting, known scope, parts []string) string {
	name, flags, verb := parts[1], parts[2], parts[3]
	if verb == "" {
		if parts[0] == "%" {
			e.report.fail(s.place, "%s has a %% that begins no expansion such as %%(here)s; write %%%% for a percent sign", s.key)
		}
		return "%"
	}
	value, found := known[name]
	if !found {
		value, found = e.given[name]
	}
	if !found && name == "here" {
		value, found = folderOf(s.file), true
	}
	variable, isVariable := strings.CutPrefix(name, envPrefix)
	switch number, err := strconv.Atoi(value); {
	case !found && !isVariable && name != hostName:
		e.report.fail(s.place, "%s cannot expand %s; use here, program_name, group_name, process_num, numprocs, host_node_name or ENV_X", s.key, show(name))
	// A shell can fill in only a plain %(NAME)s whose name it accepts.
	case (!found || strings.Contains(value, mark)) && (flags+verb != "s" || !shellName.MatchString(variable)):
		e.askFor(s, name)
	case !found:
		return mark + name + mark
	case verb == "s":
		return fmt.Sprintf("%"+strings.TrimLeft(flags, "+ #0")+"s", value)
	case err != nil:
		e.report.fail(s.place, "%s expands %s as a number, which it is not; end the expansion with s", s.key, show(name))
	default:
		return fmt.Sprintf("%"+flags+strings.ReplaceAll(verb, "i", "d"), number)
	}
	return ""
}

// expandedTwice is for the settings that supervisord expands twice, so that a percent sign
// is written as four. With two it refuses most of them; those are read as meant.
func expandedTwice(r *report, s *setting) *setting {
	if s == nil {
		return nil
	}
	once := *s
	once.lines = []string{strings.ReplaceAll(s.text(), "%%%%", "%%")}
	if strings.Contains(strings.ReplaceAll(s.text(), "%%%%", ""), "%%(") {
		r.urge(s.place, "supervisord expands %s twice, and here each %%%%( became %%(; check the value", s.key)
	}
	return &once
}

// askFor reports that the user must supply the value of an expansion.
func (e *expander) askFor(s *setting, name string) {
	e.report.fail(s.place, "%s needs the value that %s had under supervisord; give it with --set %s=VALUE", s.key, name, name)
}

// literal expands a value that cannot be deferred, because no shell will see it.
func (e *expander) literal(s *setting, known scope) string {
	if raw := s.text(); len(raw) > 1 && strings.ContainsAny(raw[:1], `"'`) && raw[0] == raw[len(raw)-1] {
		e.report.fail(s.place, "supervisord takes the quotes around %s as part of its value; remove them", s.key)
	}
	text := e.expand(s, known)
	for _, name := range deferred(text) {
		e.askFor(s, name)
	}
	return text
}

// deferred lists the names of the deferred expansions in a text.
func deferred(text string) (names []string) {
	for i, part := range strings.Split(text, mark) {
		if i%2 == 1 {
			names = append(names, strings.TrimPrefix(part, unquoted))
		}
	}
	return names
}

func (e *expander) noteDeferred(s *setting, text string) {
	for _, name := range deferred(text) {
		if variable, isVariable := strings.CutPrefix(name, envPrefix); !isVariable || slices.Contains(provided, variable) {
			e.report.note(s.place, "%s is filled in at each start, with the value that the process gets from Coppice; to fix it now, use --set %s=VALUE", name, name)
		} else {
			e.report.urge(s.place, "%s is filled in at each start, which fails unless %s is in the environment of Coppice, env or env_file; or import with --set %s=VALUE", name, variable, name)
		}
	}
}

// with adds variables, which later values can name as ENV_X.
func (known scope) with(env map[string]string) scope {
	more := maps.Clone(known)
	for name, value := range env {
		more[envPrefix+name] = value
	}
	return more
}
