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
	// taken holds the keys that a converter has dealt with. The rest are reported as
	// left out.
	taken map[string]bool
}

// take returns the setting from this section or from [DEFAULT], and marks it as
// taken. It returns nil for a key that is not set, and for a nil section.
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
	// unmatched has the patterns of [include] that no file matches.
	unmatched []*setting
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
	// keyLine allows few characters in a key. Notes quote keys, and must not quote a
	// stray piece of a value, which may be a secret.
	keyLine = regexp.MustCompile(`^([\pL_][\pL\pN_.-]*)\s*[=:]\s*(.*)$`)
)

// iniParser reads supervisord's dialect of INI, which is that of Python's
// configparser, and follows [include]. All files go into one ini, in which the
// last setting of a key counts.
type iniParser struct {
	report *report
	files  *fileReader
	values *expander
	doc    *ini
}

func readINI(r *report, files *fileReader, values *expander, path, text string) *ini {
	p := &iniParser{report: r, files: files, values: values, doc: &ini{byHeader: map[string]*section{}}}
	p.doc.section(place{path, 1}, defaultHeader)
	p.parse(path, text, false)
	if include := p.doc.byHeader["include"]; include != nil {
		if patterns := include.take("files"); patterns != nil {
			p.include(patterns)
		} else {
			r.fail(include.place, "[include] names no files; add files = PATTERN, or remove the section")
		}
	}
	return p.doc
}

func (p *iniParser) parse(path, text string, included bool) {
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
		case line == "" && (cut || open == nil): // a comment, or a blank line outside a value
		case line == "" || open != nil && depth > indent: // the value goes on
			open.lines, open.cut = append(open.lines, line), open.cut || cut
		case line[0] == '[':
			if current, open = p.header(at, line, included), nil; current == nil {
				return
			}
		case current == nil:
			p.report.fail(at, "this line is in no section; put a header such as [program:NAME] above it, or ; before it")
		default:
			open, indent = p.set(current, at, line), depth
			open.cut = cut
		}
	}
}

// header returns the section that a line opens, or nil if the file is not worth
// reading further.
func (p *iniParser) header(at place, line string, included bool) *section {
	header, closed := strings.CutSuffix(line[1:], "]")
	if before, rest, found := strings.Cut(line[1:], "]"); !closed && found && strings.ContainsAny(rest[:1], ";#") {
		header, closed = before, true
	}
	kind, _, _ := strings.Cut(header, ".")
	switch {
	case !closed || header == "":
		p.report.fail(at, "this is not a header; write [program:NAME] on a line of its own")
		return nil
	case kind == "process" || kind == "app" || kind == "host" || kind == "cluster":
		p.report.fail(at, "this looks like a Coppice definition already; use it with `coppice check` or `coppice up`")
		return nil
	case included && header == "include":
		p.report.note(at, "[include] in an included file is not followed, by supervisord or here")
		return &section{settings: map[string]*setting{}}
	}
	return p.doc.section(at, header)
}

func (p *iniParser) set(s *section, at place, line string) *setting {
	parts := keyLine.FindStringSubmatch(line)
	if parts == nil {
		p.report.fail(at, "this line is not key = value; indent it if it continues the line above, or put ; before it")
		return &setting{}
	}
	fresh := &setting{place: at, key: strings.ToLower(parts[1]), lines: parts[2:]}
	if old := s.settings[fresh.key]; old != nil {
		p.report.note(old.place, "%s is set again at %s:%d, which counts", show(old.key), at.file, at.line)
	}
	s.settings[fresh.key] = fresh
	return fresh
}

func (p *iniParser) include(files *setting) {
	seen := map[string]bool{filepath.Join(folderOf(files.file), filepath.Base(files.file)): true}
	for written := range strings.FieldsSeq(files.text()) {
		base, pattern := filepath.Dir(files.file), written
		if rest, found := strings.CutPrefix(pattern, "%(here)s/"); found {
			pattern = strings.TrimLeft(rest, "/")
		}
		pattern = p.values.literal(&setting{place: files.place, key: files.key, lines: []string{pattern}}, nil)
		paths := p.files.glob(files.place, base, pattern)
		if len(paths) == 0 {
			p.doc.unmatched = append(p.doc.unmatched, &setting{place: files.place, lines: []string{written}})
			p.report.urge(files.place, "no file matches %s, so nothing was included for it", showPath(written))
		}
		for _, path := range paths {
			if absolute := filepath.Join(folderOf(path), filepath.Base(path)); !seen[absolute] && !p.files.exhausted() {
				if seen[absolute] = true; len(seen) > 1+maxIncludes {
					p.report.fail(files.place, "more than %d files are included; import fewer at a time", maxIncludes)
					return
				}
				p.includeFile(files.place, path)
			}
		}
	}
}

func (p *iniParser) includeFile(at place, path string) {
	// Reading a pipe or a device could block for ever.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		p.report.urge(at, "%s is not a regular file, and was not included", path)
	} else if text, err := p.files.readText(path); err != nil {
		p.report.fail(at, "cannot include a file (%v); make it readable, or narrow the pattern", err)
	} else {
		p.parse(path, text, true)
	}
}

// commentHint is added to a fault that a comment within the value may have caused.
func commentHint(s *setting) string {
	if s.cut {
		return `; note that " ;" and " #" begin a comment even within quotes`
	}
	return ""
}

// kind splits a header such as "program:web".
func (s *section) kind() (kind, name string) {
	kind, name, _ = strings.Cut(s.header, ":")
	return kind, strings.TrimSpace(name)
}
