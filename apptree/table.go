package apptree

import (
	"slices"
	"strings"
)

// section is a kind of table with fixed keys.
type section struct {
	keys []string
	// named says that the user chose the table's own key.
	named bool
}

// table is a value whose keys were checked against a section.
type table struct {
	value
	// meant holds the keys that misspelled ones probably stand for, each once.
	meant []string
}

// lacks reports whether a key is missing in a way that no error explains yet.
func (t table) lacks(keys ...string) bool {
	if t.present() && !t.isTable() {
		return false
	}
	return !slices.ContainsFunc(keys, func(key string) bool {
		return t.field(key).present() || slices.Contains(t.meant, key)
	})
}

// table refuses all keys of v that the section does not have. An absent value
// counts as an empty table.
func (r *reader) table(v value, s section) table {
	t := table{value: v}
	for _, entry := range r.entries(v) {
		if slices.Contains(s.keys, entry.key) {
			continue
		}
		remedy := "use one of " + strings.Join(s.keys, ", ")
		if meant, found := nearest(entry.key, s.keys, &r.spellingLeft); found {
			if !slices.Contains(t.meant, meant) {
				t.meant = append(t.meant, meant)
			}
			remedy = "did you mean " + quote(meant) + "?"
		}
		if s.named && entry.isTable() {
			remedy += " (if the dot is part of a name, put the name in quotes)"
		}
		r.faults.refuse(v.at(entry), "unknown key %s; %s", quote(entry.key), remedy)
	}
	return t
}

// at returns v with the line of another value.
func (v value) at(other value) value {
	v.location = other.location
	return v
}

// entries returns the values of a table whose keys the user chooses.
func (r *reader) entries(v value) []value {
	if v.present() && !v.isTable() {
		r.faults.wrongType(v, "a table, such as ["+v.path()+"] or { key = value }")
	}
	return v.entries()
}

// oneOf returns the value of the only one of some keys that the table has.
func (r *reader) oneOf(t table, keys ...string) value {
	var chosen value
	for _, entry := range t.entries() {
		switch {
		case !slices.Contains(keys, entry.key):
		case chosen.present():
			r.faults.refuse(t.at(entry), "%s and %s exclude each other; keep one", chosen.key, entry.key)
		default:
			chosen = entry
		}
	}
	return chosen
}

// optional reads a key into a field that holds its default.
func optional[T any](r *reader, t table, key string, field *T, read func(*reader, value) T) {
	if v := t.field(key); v.present() {
		*field = read(r, v)
	}
}
