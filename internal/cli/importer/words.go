package importer

import (
	"maps"
	"regexp"
	"slices"
	"strings"
)

const (
	// unquoted precedes the name of a marked expansion that is split into words.
	unquoted = "*"
	blanks   = " \t\n"
	cutHint  = `; note that " ;" and " #" begin a comment even within quotes`
)

// splitCommand splits at blanks, heeding quotes and backslashes as a shell
// does. Nothing else is special.
func splitCommand(text string) (words []string, closed bool) {
	var (
		word   []byte
		begun  bool
		quoted byte
	)
	for i := 0; i < len(text); i++ {
		switch b := text[i]; {
		case b == mark[0]:
			end := i + 1 + strings.Index(text[i+1:], mark)
			if word = append(word, b); quoted == 0 {
				word = append(word, unquoted...)
			}
			word, i = append(word, text[i+1:end+1]...), end
		case b == '\\' && quoted != '\'':
			if i+1 == len(text) {
				return nil, false
			}
			if next := text[i+1]; next == '"' || next == '\\' || quoted == 0 && next != mark[0] {
				i++
			}
			word = append(word, text[i])
		case quoted != 0 && b == quoted:
			quoted = 0
		case quoted == 0 && (b == '"' || b == '\''):
			quoted = b
		case quoted == 0 && strings.IndexByte(blanks, b) >= 0:
			if begun {
				words = append(words, string(word))
			}
			word, begun = nil, false
			continue
		default:
			word = append(word, b)
		}
		begun = true
	}
	if begun {
		words = append(words, string(word))
	}
	return words, quoted == 0
}

// A quoted value runs to the next like quote; a backslash is no escape there.
var variablePair = regexp.MustCompile(`^([^\s=,"'\x00]+)\s*=[ \t]*(?:"([^"]*)"|'([^']*)'|([^\s,"']*))\s*(,[\s,]*|$)`)

func (c *conversion) environment(s *setting, known scope) map[string]string {
	env := map[string]string{}
	if s == nil {
		return env
	}
	text := c.expand(s, known)
	c.noteDeferred(s, text)
	for number := 1; text != ""; number++ {
		pair := variablePair.FindStringSubmatch(text)
		if pair == nil {
			c.fail(s.place, `entry %d of environment cannot be read; write A="one",B="two", with commas between and quotes around each value%s`, number, hint(s))
			break
		}
		text = text[len(pair[0]):]
		switch name, value := pair[1], pair[2]+pair[3]+pair[4]; {
		case isReserved(name):
			c.note(s.place, "%s is left out, since Coppice sets it", name)
		case strings.Contains(value, mark) && !shellName.MatchString(name):
			c.askFor(s, deferred(value)[0])
		default:
			if env[name] = value; strings.Trim(value, `"'`) != value {
				c.note(s.place, "the value of entry %d keeps the quotes at its ends, which supervisord 4.2 strips; remove them if they are not meant", number)
			}
		}
	}
	return env
}

func isReserved(variable string) bool {
	return variable == "COPPICE_NAME" || variable == "COPPICE_HOST" || variable == "COPPICE_INCARNATION"
}

func hint(s *setting) string {
	if s.cut {
		return cutHint
	}
	return ""
}

// wrap returns the command as it is, or else inside a shell that fills in the
// marked expansions and then becomes the program. It takes the variables that
// the shell sets out of env.
func wrap(words []string, env map[string]string) []string {
	names, used := slices.Sorted(maps.Keys(env)), map[string]bool{}
	for _, text := range slices.AppendSeq(slices.Clone(words), maps.Values(env)) {
		for _, name := range deferred(text) {
			used[name] = true
		}
	}
	if len(used) == 0 {
		return words
	}
	script := []string{"set -f; set --"}
	for _, word := range words {
		script = append(script, shellWord(word))
	}
	verb := "; export "
	for _, name := range names {
		// An expansion means the inherited value, which env would hide.
		if strings.Contains(env[name], mark) || used[envPrefix+name] {
			script, verb = append(script, verb+name+"="+shellWord(env[name])), ""
			delete(env, name)
		}
	}
	return []string{"/bin/sh", "-c", strings.Join(script, " ") + ` ; exec "$@"`}
}

func shellWord(word string) string {
	var out strings.Builder
	for i, part := range strings.Split(word, mark) {
		name, split := strings.CutPrefix(part, unquoted)
		switch variable := "${" + strings.TrimPrefix(name, envPrefix) + "?}"; {
		case i%2 == 0:
			if part != "" || word == "" {
				out.WriteString("'" + strings.ReplaceAll(part, "'", `'\''`) + "'")
			}
		case name == hostName:
			out.WriteString(`"$(uname -n)"`)
		case split:
			out.WriteString(variable)
		default:
			out.WriteString(`"` + variable + `"`)
		}
	}
	return out.String()
}
