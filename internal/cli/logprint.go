package cli

import (
	"bytes"

	"coppice/apptree"
	"coppice/internal/cli/show"
)

// maxLine is the length at which a line without an end is shown as it is.
const maxLine = 64 << 10

// logLine is a line of output under --json.
type logLine struct {
	Name apptree.Name     `json:"name"`
	Host apptree.HostName `json:"host"`
	Text string           `json:"text"`
}

// logPrinter prints output. For a single process and a file or pipe, it passes the
// bytes on unchanged. Otherwise it prints whole lines, with prefixed naming the
// process before each.
type logPrinter struct {
	*console
	prefixed bool
}

func (p logPrinter) write(s *logSource, data []byte) error {
	terminal := show.IsTTY(p.out)
	if !p.json && !p.prefixed && !terminal {
		_, err := p.out.Write(data)
		return err
	}
	rest := append(s.partial, data...) //nolint:gocritic // partial is replaced below
	for {
		line, after, whole := bytes.Cut(rest, []byte("\n"))
		if !whole && len(line) < maxLine {
			s.partial = bytes.Clone(rest)
			return nil
		}
		if err := p.line(s, string(line), terminal); err != nil {
			return err
		}
		rest = after
	}
}

// flush prints a line whose end has not come.
func (p logPrinter) flush(s *logSource) error {
	if len(s.partial) == 0 {
		return nil
	}
	return p.write(s, []byte("\n"))
}

func (p logPrinter) line(s *logSource, line string, terminal bool) error {
	text := line
	if terminal {
		text = show.SafeLine(text)
	}
	if p.prefixed {
		text = p.style.Prefix(string(s.Name)) + text
	}
	return p.print(logLine{s.Name, s.Host, line}, text+"\n")
}
