package apptree

import (
	"fmt"
	"strings"

	"github.com/BurntSushi/toml"
)

// location says where a key or an array item stands in the file. The TOML library
// gives values but no positions, so a scanner builds this outline beside it.
type location struct {
	line, offset     int
	depth, pathBytes int
	keys             map[string]*location
	items            []*location
	// assigned marks a key that got its whole value with "=".
	assigned bool
}

// scanner outlines valid TOML. On other text it ends, and means nothing.
type scanner struct {
	text     string
	at, line int
	// tooComplex is the line at which a limit ended the scan, or 0.
	tooComplex int
	// repeats are redefinitions. The library lets some pass, and drops a value.
	repeats []Error
}

func (s *scanner) outline() *location {
	s.line = 1
	root := &location{line: 1}
	table := root
	for s.skipBlank(); !s.done(); s.skipBlank() {
		if s.take("[") {
			table = s.header(root)
		} else {
			s.assignment(table)
		}
	}
	return root
}

func (s *scanner) header(root *location) *location {
	array := s.take("[")
	table, _, _ := s.path(root)
	s.take("]")
	if array {
		s.take("]")
		return s.item(table)
	}
	return table
}

func (s *scanner) assignment(table *location) {
	start := s.at
	target, key, existed := s.path(table)
	if existed {
		s.repeated(key, target)
	}
	target.assigned = true
	if s.take("=") {
		s.value(target)
	} else if s.at == start {
		s.advance(1)
	}
}

// path reads a dotted key, and returns the location and the last part that it names.
func (s *scanner) path(table *location) (target *location, key string, existed bool) {
	for {
		key = s.key()
		if target, existed = table.keys[key]; !existed {
			target = s.below(table, len(key))
			if table.keys == nil {
				table.keys = map[string]*location{}
			}
			table.keys[key] = target
		}
		if !s.take(".") {
			return target, key, existed
		}
		if target.assigned {
			s.repeated(key, target)
		}
		if table = target; len(target.items) > 0 {
			table = target.items[len(target.items)-1]
		}
	}
}

func (s *scanner) repeated(key string, first *location) {
	s.repeats = append(s.repeats, Error{Line: s.line, Message: fmt.Sprintf(
		"key %s is already defined on line %d; define it in one place", quote(key), first.line)})
}

func (s *scanner) key() string {
	s.skipSpaces()
	defer s.skipSpaces()
	start := s.at
	if !s.skipString() {
		s.skipUntil(" \t\n.=[]{},#\"'")
		return s.text[start:s.at]
	}
	literal := s.text[start:s.at]
	if len(literal) >= 2 && !strings.Contains(literal, `\`) {
		return literal[1 : len(literal)-1]
	}
	var unescaped struct{ Key string }
	if err := toml.Unmarshal([]byte("Key="+literal), &unescaped); err != nil {
		return literal
	}
	return unescaped.Key
}

func (s *scanner) value(target *location) {
	s.skipSpaces()
	start := s.at
	switch {
	case s.take("["):
		s.list("]", func() { s.value(s.item(target)) })
	case s.take("{"):
		s.list("}", func() { s.assignment(target) })
	case !s.skipString():
		if s.skipUntil("\n,]}#"); s.at == start {
			s.advance(1)
		}
	}
}

func (s *scanner) list(end string, element func()) {
	for s.skipBlank(); !s.done() && !s.take(end); s.skipBlank() {
		if !s.take(",") {
			element()
		}
	}
}

func (s *scanner) item(array *location) *location {
	item := s.below(array, 0)
	array.items = append(array.items, item)
	return item
}

func (s *scanner) below(parent *location, keyBytes int) *location {
	p := &location{line: s.line, offset: s.at, depth: parent.depth + 1, pathBytes: parent.pathBytes + keyBytes}
	if s.tooComplex == 0 && (p.depth > maxNesting || p.pathBytes > maxPathBytes) {
		s.tooComplex = s.line
		s.at = len(s.text)
	}
	return p
}

func (s *scanner) skipString() bool {
	for _, delimiter := range [...]string{`"""`, `'''`, `"`, `'`} {
		if s.take(delimiter) {
			s.skipStringBody(delimiter)
			return true
		}
	}
	return false
}

func (s *scanner) skipStringBody(delimiter string) {
	multiline := len(delimiter) > 1
	for !s.done() && !s.take(delimiter) {
		switch c := s.text[s.at]; {
		case c == '\n' && !multiline:
			return
		case c == '\\' && delimiter[0] == '"':
			s.advance(2)
		default:
			s.advance(1)
		}
	}
	// A multi-line string may end in quotes of its own.
	for multiline && !s.done() && s.text[s.at] == delimiter[0] {
		s.at++
	}
}

func (s *scanner) skipBlank() {
	for !s.done() {
		switch s.text[s.at] {
		case ' ', '\t', '\n':
			s.advance(1)
		case '#':
			s.skipUntil("\n")
		default:
			return
		}
	}
}

func (s *scanner) skipSpaces() {
	for !s.done() && (s.text[s.at] == ' ' || s.text[s.at] == '\t') {
		s.at++
	}
}

func (s *scanner) skipUntil(stops string) {
	for !s.done() && strings.IndexByte(stops, s.text[s.at]) < 0 {
		s.at++
	}
}

func (s *scanner) take(token string) bool {
	found := strings.HasPrefix(s.text[s.at:], token)
	if found {
		s.at += len(token)
	}
	return found
}

func (s *scanner) advance(bytes int) {
	end := min(s.at+bytes, len(s.text))
	s.line += strings.Count(s.text[s.at:end], "\n")
	s.at = end
}

func (s *scanner) done() bool { return s.at >= len(s.text) }
