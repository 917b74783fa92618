package apptree

import (
	"strings"
	"unicode"
)

// checkName keeps names usable as file names, and as arguments of a command.
func (r *reader) checkName(v value, name string, limit int) bool {
	switch {
	case name == "":
		r.faults.refuse(v, "the name is empty; give one")
	case len(name) > limit:
		r.faults.refuse(v, "the name is %d bytes long; use at most %d", len(name), limit)
	case name[0] == '-' || name[0] == '.':
		r.faults.refuse(v, "the name starts with %s; start it with a letter or digit", quote(name[:1]))
	default:
		for at, c := range name {
			if !isNameCharacter(c, at == 0) {
				r.faults.refuse(v, "the name holds %q; use letters, digits and _ - . @", c)
				return false
			}
		}
		return true
	}
	return false
}

func isNameCharacter(c rune, first bool) bool {
	// Many scripts need combining marks to spell a word.
	return unicode.IsLetter(c) || unicode.IsDigit(c) || strings.ContainsRune("_-.@", c) || !first && unicode.IsMark(c)
}

func (r *reader) hostName(v value) HostName {
	name := HostName(r.text(v))
	if name == "" || r.declared.hasHost(name) {
		return name
	}
	if meant, found := nearest(string(name), r.declared.hosts(), &r.spellingLeft); found {
		r.faults.refuse(v, "there is no host %s; did you mean %s?", quote(name), quote(meant))
	} else {
		r.faults.refuse(v, "there is no host %s; add a [host] table for it, or use one of %s", quote(name), quoteAll(r.declared.hosts()))
	}
	return ""
}

func (r *reader) nodeName(v value) Name {
	name := Name(r.text(v))
	if name == "" || r.declared.hasNode(name) {
		return name
	}
	if meant, found := nearest(string(name), r.declared.names(), &r.spellingLeft); found {
		r.faults.refuse(v, "there is no process or application %s; did you mean %s?", quote(name), quote(meant))
	} else {
		r.faults.refuse(v, "there is no process or application %s; define it, or remove the name", quote(name))
	}
	return ""
}

func (r *reader) nodeNames(v value) []Name { return readNames(r, v, (*reader).nodeName) }

// hostNames reads a list of at least one host. It is nil if any is wrong, as
// what remains would only cause further errors.
func (r *reader) hostNames(v value) []HostName {
	r.notEmpty(v, "name at least one host")
	before := r.faults.count()
	if names := readNames(r, v, (*reader).hostName); r.faults.count() == before {
		return names
	}
	return nil
}

func (r *reader) notEmpty(v value, remedy string) {
	if items, ok := v.items(); ok && len(items) == 0 {
		r.faults.refuse(v, "the array is empty; %s", remedy)
	}
}

// readNames returns the valid names of an array, each once.
func readNames[N ~string](r *reader, v value, read func(*reader, value) N) []N {
	items, ok := v.items()
	if !ok {
		example, isText := v.data.(string)
		if !isText {
			example = "name"
		}
		r.faults.wrongType(v, "an array, such as ["+quote(example)+"]")
	}
	var names []N
	seen := map[N]bool{}
	for _, item := range items {
		switch name := read(r, item); {
		case name == "":
		case seen[name]:
			r.faults.refuse(item, "%s is listed twice; remove one", quote(name))
		default:
			seen[name] = true
			names = append(names, name)
		}
	}
	return names
}
