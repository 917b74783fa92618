package importer

import (
	"maps"
	"slices"
	"strings"
)

const (
	// unquoted precedes the name of a deferred expansion that stood outside quotes, so
	// that the shell must split its value into words.
	unquoted = "*"
	blanks   = " \t\n"
)

// splitCommand splits at blanks, and treats quotes and backslashes as a shell does.
// Nothing else is special. closed is false if the text ends within quotes or in a
// backslash.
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

// wrapInShell returns the command unchanged if neither it nor env has a deferred
// expansion. Otherwise it returns a shell command that fills those in, and then
// execs the program. It deletes from env the variables that the shell must set.
func wrapInShell(words []string, env map[string]string) []string {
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
		// %(ENV_X)s means the value that X had before the program's own environment was
		// applied. So a variable that is also expanded is set only after the shell has
		// used it.
		if strings.Contains(env[name], mark) || used[envPrefix+name] {
			script, verb = append(script, verb+name+"="+shellWord(env[name])), ""
			delete(env, name)
		}
	}
	return []string{"/bin/sh", "-c", strings.Join(script, " ") + ` ; exec "$@"`}
}

// shellWord quotes a word for the shell. A deferred variable becomes ${X?}, which
// fails the start if X is not set.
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
