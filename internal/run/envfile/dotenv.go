package envfile

import (
	"fmt"
	"regexp"
	"strings"
)

// Entry is a line of a .env that is neither blank nor a comment.
type Entry struct {
	Line int
	// Text is the line as it stands, or the first of several that a quoted value spans.
	Text string
	// Name is empty if the line sets no variable.
	Name, Value string
}

// ReadDotenv returns the variables of a file that is written as the .env of a Procfile.
func ReadDotenv(path string) (map[string]string, error) {
	entries, err := DotenvEntries(path)
	if err != nil {
		return nil, err
	}
	variables := map[string]string{}
	for _, entry := range entries {
		if entry.Name != "" {
			variables[entry.Name] = entry.Value
		}
	}
	return variables, nil
}

// DotenvEntries is ReadDotenv, line by line.
func DotenvEntries(path string) ([]Entry, error) {
	text, err := load(path)
	if err != nil {
		return nil, err
	}
	if before, _, found := strings.Cut(text, "\x00"); found {
		return nil, fmt.Errorf("%s:%d: %w", path, 1+strings.Count(before, "\n"), errNUL)
	}
	return parseDotenv(text), nil
}

var (
	dotenvName   = regexp.MustCompile(`^[ \t]*(?:export[ \t]+)?([A-Za-z0-9_]+)[ \t]*=`)
	dotenvQuoted = regexp.MustCompile(`^[ \t]*(?:'([^']*)'|"((?s:[^"\\]|\\.)*)")[ \t]*(?:#.*)?(?:\n|$)`)
	// dotenvEnclosed matches a line that has further quotes between those at its ends.
	dotenvEnclosed = regexp.MustCompile(`^(?:'(.*)'|"(.*)")$`)
	dotenvComment  = regexp.MustCompile(`[ \t]#.*`)
	dotenvEscape   = regexp.MustCompile(`(?s)\\.`)
	dotenvLineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")
)

// parseDotenv refuses nothing, since the tools that such files are written for skip what
// they cannot read.
func parseDotenv(text string) (entries []Entry) {
	text = dotenvLineEnds.Replace(strings.TrimPrefix(text, "\ufeff"))
	for number := 1; text != ""; {
		line, rest, _ := strings.Cut(text, "\n")
		entry := Entry{Line: number, Text: line}
		if name := dotenvName.FindStringSubmatch(line); name != nil {
			entry.Name = name[1]
			if quoted := dotenvQuoted.FindStringSubmatch(text[len(name[0]):]); quoted != nil {
				entry.Value, rest = quoted[1]+unescape(quoted[2]), text[len(name[0])+len(quoted[0]):]
			} else {
				entry.Value = dotenvValue(line[len(name[0]):])
			}
		}
		if trimmed := strings.TrimSpace(line); trimmed != "" && trimmed[0] != '#' {
			entries = append(entries, entry)
		}
		number, text = number+strings.Count(text[:len(text)-len(rest)], "\n"), rest
	}
	return entries
}

// dotenvValue reads the rest of a line that is not one quoted string.
func dotenvValue(text string) string {
	if enclosed := dotenvEnclosed.FindStringSubmatch(strings.Trim(text, " \t")); enclosed != nil {
		return enclosed[1] + unescape(enclosed[2])
	}
	return strings.Trim(dotenvComment.ReplaceAllString(text, ""), " \t")
}

func unescape(text string) string {
	return dotenvEscape.ReplaceAllStringFunc(text, func(escape string) string {
		switch escape {
		case `\n`:
			return "\n"
		case `\t`:
			return "\t"
		}
		return escape[1:]
	})
}
