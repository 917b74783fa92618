package apptree

import (
	"cmp"
	"slices"
	"strings"
)

// value is a TOML value that knows where it stands. The zero value is an absent one.
type value struct {
	data     any
	location *location
	// key is the value's own key, and table the dotted path that leads to it.
	// An array's items carry those of the array.
	table, key string
}

func (v value) present() bool { return v.data != nil }

func (v value) line() int {
	if v.location == nil {
		return 1
	}
	return v.location.line
}

// path returns the dotted key, as it could be written in the file.
func (v value) path() string {
	if v.table == "" && v.key == "" {
		return ""
	}
	key := v.key
	if key == "" || len(key) > maxNameBytes || strings.ContainsFunc(key, notBare) {
		key = quote(key)
	}
	if v.table == "" {
		return key
	}
	return v.table + "." + key
}

func notBare(c rune) bool { return !isASCIIAlphanumeric(c) && c != '_' && c != '-' }

func isASCIIAlphanumeric(c rune) bool {
	return c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9'
}

func (v value) isTable() bool {
	_, ok := v.data.(map[string]any)
	return ok
}

// field returns the value of a key, which is absent if v is no table.
func (v value) field(key string) value {
	table, _ := v.data.(map[string]any)
	if table[key] == nil {
		return value{}
	}
	return value{data: table[key], location: cmp.Or(v.location.keys[key], v.location), table: v.path(), key: key}
}

// entries returns a table's values in the order of the file.
func (v value) entries() []value {
	table, _ := v.data.(map[string]any)
	entries := make([]value, 0, len(table))
	for key := range table {
		entries = append(entries, v.field(key))
	}
	slices.SortFunc(entries, inFileOrder)
	return entries
}

func inFileOrder(a, b value) int {
	return cmp.Or(cmp.Compare(a.location.offset, b.location.offset), cmp.Compare(a.key, b.key))
}

// items returns an array's values, and whether v is an array.
func (v value) items() ([]value, bool) {
	var items []value
	add := func(data any) {
		item := v
		item.data = data
		if len(items) < len(v.location.items) {
			item.location = v.location.items[len(items)]
		}
		items = append(items, item)
	}
	switch array := v.data.(type) {
	case []any:
		for _, data := range array {
			add(data)
		}
	case []map[string]any:
		for _, data := range array {
			add(data)
		}
	default:
		return nil, false
	}
	return items, true
}

// size estimates the memory that a copy of the value takes.
func (v value) size() int {
	text, _ := v.data.(string)
	size := bytesPerValue + len(text)
	items, _ := v.items()
	for _, item := range items {
		size += item.size()
	}
	for _, entry := range v.entries() {
		size += len(entry.key) + entry.size()
	}
	return size
}

func (v value) typeName() string {
	switch v.data.(type) {
	case string:
		return "a string"
	case int64:
		return "a whole number"
	case float64:
		return "a decimal number"
	case bool:
		return "a boolean"
	case map[string]any:
		return "a table"
	case []any, []map[string]any:
		return "an array"
	default:
		return "a date or time"
	}
}
