package importer

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"
)

// setting is a key with its value.
type setting struct {
	place
	key   string
	lines []string
	// cut says that a comment was taken off the end of one of the lines.
	cut bool
}

func (s *setting) text() string { return strings.TrimSpace(strings.Join(s.lines, "\n")) }

// section is all that the files say under one header.
type section struct {
	place
	header   string
	settings map[string]*setting
	// defaults is [DEFAULT].
	defaults *section
	// taken holds the keys that were carried over or noted.
	taken map[string]bool
}

// take returns nil for a key that is not set.
func (s *section) take(key string) *setting {
	for ; s != nil; s = s.defaults {
		if found := s.settings[key]; found != nil {
			s.taken[key] = true
			return found
		}
	}
	return nil
}

// ini is a configuration with its included files.
type ini struct {
	sections []*section
	byHeader map[string]*section
}

const defaultHeader = "DEFAULT"

func (doc *ini) section(at place, header string) *section {
	if doc.byHeader[header] == nil {
		s := &section{place: at, header: header, settings: map[string]*setting{}, taken: map[string]bool{}, defaults: doc.byHeader[defaultHeader]}
		doc.sections, doc.byHeader[header] = append(doc.sections, s), s
	}
	return doc.byHeader[header]
}

var (
	comment = regexp.MustCompile(`(^|\s)[;#]`)
	// A key is kept narrow, so that a stray piece of a value is never shown as one.
	keyLine = regexp.MustCompile(`^([\pL_][\pL\pN_.-]*)\s*[=:]\s*(.*)$`)
)

func (c *conversion) readINI(path, text string) *ini {
	doc := &ini{byHeader: map[string]*section{}}
	doc.section(place{path, 1}, defaultHeader)
	c.parseINI(doc, path, text, false)
	if include := doc.byHeader["include"]; include != nil {
		if files := include.take("files"); files != nil {
			c.include(doc, files)
		} else {
			c.fail(include.place, "[include] names no files; add files = PATTERN, or remove the section")
		}
	}
	return doc
}

func (c *conversion) parseINI(doc *ini, path, text string, included bool) {
	var (
		current *section
		open    *setting
		indent  int
	)
	for at, raw := range lines(path, text) {
		line, cut := raw, false
		if found := comment.FindStringIndex(raw); found != nil {
			line, cut = raw[:found[0]], true
		}
		depth := len(line) - len(strings.TrimLeftFunc(line, unicode.IsSpace))
		line = strings.TrimSpace(line)
		switch {
		case line == "" && (cut || open == nil):
		case line == "" || open != nil && depth > indent:
			open.lines, open.cut = append(open.lines, line), open.cut || cut
		case line[0] == '[':
			if current, open = c.header(doc, at, line, included), nil; current == nil {
				return
			}
		case current == nil:
			c.fail(at, "this line is in no section; put a header such as [program:NAME] above it, or ; before it")
		default:
			open, indent = c.set(current, at, line), depth
			open.cut = cut
		}
	}
}

func (c *conversion) header(doc *ini, at place, line string, included bool) *section {
	header, closed := strings.CutSuffix(line[1:], "]")
	if before, rest, found := strings.Cut(line[1:], "]"); !closed && found && strings.ContainsAny(rest[:1], ";#") {
		header, closed = before, true
	}
	kind, _, _ := strings.Cut(header, ".")
	switch {
	case !closed || header == "":
		c.fail(at, "this is not a header; write [program:NAME] on a line of its own")
		return nil
	case kind == "process" || kind == "app" || kind == "host" || kind == "cluster":
		c.fail(at, "this looks like a Coppice definition already; use it with `coppice check` or `coppice up`")
		return nil
	case included && header == "include":
		c.note(at, "[include] in an included file is not followed, by supervisord or here")
		return &section{settings: map[string]*setting{}}
	}
	return doc.section(at, header)
}

func (c *conversion) set(s *section, at place, line string) *setting {
	parts := keyLine.FindStringSubmatch(line)
	if parts == nil {
		c.fail(at, "this line is not key = value; indent it if it continues the line above, or put ; before it")
		return &setting{}
	}
	fresh := &setting{place: at, key: strings.ToLower(parts[1]), lines: parts[2:]}
	if old := s.settings[fresh.key]; old != nil {
		c.note(old.place, "%s is set again at %s:%d, which counts", show(old.key), at.file, at.line)
	}
	s.settings[fresh.key] = fresh
	return fresh
}

func (c *conversion) include(doc *ini, files *setting) {
	seen := map[string]bool{filepath.Join(folderOf(files.file), filepath.Base(files.file)): true}
	for pattern := range strings.FieldsSeq(files.text()) {
		base := filepath.Dir(files.file)
		if rest, found := strings.CutPrefix(pattern, "%(here)s/"); found {
			pattern = strings.TrimLeft(rest, "/")
		}
		pattern = c.literal(&setting{place: files.place, key: files.key, lines: []string{pattern}}, nil)
		paths := c.glob(files.place, base, pattern)
		if len(paths) == 0 {
			c.note(files.place, "no file matches %s, so nothing was included for it", show(pattern))
		}
		for _, path := range paths {
			if absolute := filepath.Join(folderOf(path), filepath.Base(path)); !seen[absolute] && c.read <= maxBytes {
				if seen[absolute] = true; len(seen) > 1+maxIncludes {
					c.fail(files.place, "more than %d files are included; import fewer at a time", maxIncludes)
					return
				}
				c.includeFile(doc, files.place, path)
			}
		}
	}
}

func (c *conversion) includeFile(doc *ini, at place, path string) {
	// A pipe or a device could keep the reader waiting.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		c.note(at, "%s is not a regular file, and was not included", path)
	} else if text, err := c.readText(path); err != nil {
		c.fail(at, "cannot include a file (%v); make it readable, or narrow the pattern", err)
	} else {
		c.parseINI(doc, path, text, true)
	}
}
