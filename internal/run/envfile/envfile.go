// Package envfile reads the files of NAME=value lines that `env_file` names.
//
// Its errors give a path and a line number but never quote the file, whose values
// are often secrets. The drivers call it when they start a process, and
// `coppice import` for the environment of a Procfile.
package envfile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"syscall"
)

const maxBytes = 1 << 20

var errNUL = errors.New("the file holds a NUL byte; save it as UTF-8")

// Read returns the variables of a file that is written as for systemd.
func Read(path string) (map[string]string, error) {
	text, err := load(path)
	if err != nil {
		return nil, err
	}
	variables, line, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", path, line, err)
	}
	return variables, nil
}

func load(path string) (string, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return "", fmt.Errorf("cannot read its env_file: %w; create it, let the monitor read it, or write - before the path to make it optional", err)
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() > maxBytes {
		return "", fmt.Errorf("its env_file %s is not a plain file of at most 1 MiB; correct `env_file`", path)
	}
	data, err := io.ReadAll(io.LimitReader(file, maxBytes))
	if err != nil {
		return "", fmt.Errorf("cannot read its env_file: %w; check the disk", err)
	}
	return string(data), nil
}

var assignment = regexp.MustCompile(`^(?:export[ \t]+)?([A-Za-z_][A-Za-z0-9_]*)[ \t]*=[ \t]*`)

func parse(text string) (variables map[string]string, line int, err error) {
	text = strings.ReplaceAll(strings.TrimPrefix(text, "\ufeff"), "\r\n", "\n")
	lineOf := func(rest string) int { return 1 + strings.Count(text[:len(text)-len(rest)], "\n") }
	if nul := strings.IndexByte(text, 0); nul >= 0 {
		return nil, lineOf(text[nul:]), errNUL
	}
	variables = map[string]string{}
	for rest := text; ; {
		if rest = strings.TrimLeft(rest, " \t\n"); rest == "" {
			return variables, 0, nil
		}
		if rest[0] == '#' || rest[0] == ';' {
			_, rest, _ = strings.Cut(rest, "\n")
			continue
		}
		match := assignment.FindStringSubmatch(rest)
		if match == nil {
			return nil, lineOf(rest), errors.New("this line sets no variable; write NAME=value, or begin it with #")
		}
		value, after, err := readValue(rest[len(match[0]):])
		if err != nil {
			return nil, lineOf(rest), err
		}
		variables[match[1]], rest = value, after
	}
}

// readValue treats a quote as one only at the start of a value, or after another.
func readValue(text string) (value, rest string, err error) {
	quoted := false
	for ; text != "" && (text[0] == '"' || text[0] == '\''); quoted = true {
		piece, after, closed := readQuoted(text[1:], text[0])
		if !closed {
			return "", "", errors.New("a quote is not closed; close it")
		}
		value, text = value+piece, after
	}
	if after := strings.TrimLeft(text, " \t"); quoted && strings.HasPrefix(after, "#") {
		return value, after, nil
	}
	bare, rest := readBare(text)
	return value + bare, rest, nil
}

func readQuoted(text string, quote byte) (value, rest string, closed bool) {
	var out []byte
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == quote:
			return string(out), text[i+1:], true
		case c == '\\' && quote == '"' && i+1 < len(text) && strings.IndexByte("\"\\$`\n", text[i+1]) >= 0:
			if i++; text[i] != '\n' {
				out = append(out, text[i])
			}
		default:
			out = append(out, c)
		}
	}
	return "", "", false
}

// readBare reads to the end of the line, and drops the blanks there.
func readBare(text string) (value, rest string) {
	var out []byte
	kept, i := 0, 0
	for ; i < len(text) && text[i] != '\n'; i++ {
		escaped := text[i] == '\\' && i+1 < len(text)
		if escaped {
			if i++; text[i] == '\n' {
				continue
			}
		}
		if out = append(out, text[i]); escaped || text[i] != ' ' && text[i] != '\t' {
			kept = len(out)
		}
	}
	return string(out[:kept]), text[i:]
}
