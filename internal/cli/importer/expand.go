package importer

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// An expansion whose value is known only where the process starts stays in the
// text as its name between two marks. No file can hold the mark.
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

// expand replaces the expansions of a value, or marks those that it cannot.
func (c *conversion) expand(s *setting, known scope) string {
	text := s.text()
	c.spend(s.place, len(text)+1)
	if c.expanded > maxBytes {
		return ""
	}
	return expansion.ReplaceAllStringFunc(text, func(match string) string {
		if c.expanded > maxBytes {
			return ""
		}
		value := c.substitute(s, known, expansion.FindStringSubmatch(match))
		c.spend(s.place, len(value))
		return value
	})
}

func (c *conversion) spend(at place, bytes int) {
	if c.expanded <= maxBytes && c.expanded+bytes > maxBytes {
		c.fail(at, "the values expand to more than %d MiB; lower numprocs, or import fewer programs at a time", maxBytes>>20)
	}
	c.expanded += bytes
}

func (c *conversion) substitute(s *setting, known scope, parts []string) string {
	name, flags, verb := parts[1], parts[2], parts[3]
	if verb == "" {
		if parts[0] == "%" {
			c.fail(s.place, "%s has a %% that begins no expansion such as %%(here)s; write %%%% for a percent sign", s.key)
		}
		return "%"
	}
	value, found := known[name]
	if !found {
		value, found = c.given[name]
	}
	if !found && name == "here" {
		value, found = folderOf(s.file), true
	}
	variable, isVariable := strings.CutPrefix(name, envPrefix)
	switch number, err := strconv.Atoi(value); {
	case !found && !isVariable && name != hostName:
		c.fail(s.place, "%s cannot expand %s; use here, program_name, group_name, process_num, numprocs, host_node_name or ENV_X", s.key, show(name))
	case (!found || strings.Contains(value, mark)) && (flags+verb != "s" || !shellName.MatchString(variable)):
		c.askFor(s, name)
	case !found:
		return mark + name + mark
	case verb == "s":
		return fmt.Sprintf("%"+strings.TrimLeft(flags, "+ #0")+"s", value)
	case err != nil:
		c.fail(s.place, "%s expands %s as a number, which it is not; end the expansion with s", s.key, show(name))
	default:
		return fmt.Sprintf("%"+flags+strings.ReplaceAll(verb, "i", "d"), number)
	}
	return ""
}

func (c *conversion) askFor(s *setting, name string) {
	c.fail(s.place, "%s needs the value that %s had under supervisord; give it with --set %s=VALUE", s.key, name, name)
}

// literal expands a value that must be known now.
func (c *conversion) literal(s *setting, known scope) string {
	if raw := s.text(); len(raw) > 1 && strings.ContainsAny(raw[:1], `"'`) && raw[0] == raw[len(raw)-1] {
		c.fail(s.place, "supervisord takes the quotes around %s as part of its value; remove them", s.key)
	}
	text := c.expand(s, known)
	for _, name := range deferred(text) {
		c.askFor(s, name)
	}
	return text
}

// deferred lists the marked expansions of a text.
func deferred(text string) (names []string) {
	for i, part := range strings.Split(text, mark) {
		if i%2 == 1 {
			names = append(names, strings.TrimPrefix(part, unquoted))
		}
	}
	return names
}

func (c *conversion) noteDeferred(s *setting, text string) {
	for _, name := range deferred(text) {
		if variable, isVariable := strings.CutPrefix(name, envPrefix); !isVariable || slices.Contains(provided, variable) {
			c.note(s.place, "%s is filled in at each start, with the value that the process gets from Coppice; to fix it now, use --set %s=VALUE", name, name)
		} else {
			c.note(s.place, "%s is filled in at each start, which fails until you add %s to env or env_file; or import with --set %s=VALUE", name, variable, name)
		}
	}
}
