package importer

import (
	"maps"
	"regexp"
	"slices"
	"strings"
)

// environment parses the list of variables in an `environment` setting, which may be
// nil. A list that supervisord refuses is read as it was meant, if that is plain.
func (e *expander) environment(s *setting, known scope) map[string]string {
	if s == nil {
		return map[string]string{}
	}
	text := e.expand(s, known)
	e.noteDeferred(s, text)
	meant, faultyEntry := variablesAsMeant(text)
	env, accepted := variablesAsRead(text)
	switch {
	case !accepted && faultyEntry > 0:
		e.report.fail(s.place, `entry %d of environment cannot be read; write A="one",B="two", with commas between and quotes around each value%s`, faultyEntry, commentHint(s))
		return map[string]string{}
	case !accepted:
		env = meant
	case faultyEntry > 0 || !maps.Equal(env, meant):
		e.report.urge(s.place, "environment is read as supervisord 4.2 reads it, which drops quotes at the ends of a value, and cuts an unquoted one at most punctuation; check `env`")
	}
	for _, name := range slices.Sorted(maps.Keys(env)) {
		if isReserved(name) {
			e.report.urge(s.place, "%s is left out, since Coppice sets it", name)
			delete(env, name)
		} else if strings.Contains(env[name], mark) && !shellName.MatchString(name) {
			e.askFor(s, deferred(env[name])[0])
		}
	}
	return env
}

// variablePair matches the first NAME=VALUE of a list. A quoted value runs to the
// next quote of the same kind: supervisord knows no backslash escape there.
var variablePair = regexp.MustCompile(`^([^\s=,"'\x00]+)\s*=[ \t]*(?:"([^"]*)"|'([^']*)'|([^\s,"']*))\s*(,[\s,]*|$)`)

// variablesAsMeant reads a list as a person would. faultyEntry counts from 1.
func variablesAsMeant(text string) (env map[string]string, faultyEntry int) {
	env = map[string]string{}
	for number := 1; text != ""; number++ {
		pair := variablePair.FindStringSubmatch(text)
		if pair == nil {
			return env, number
		}
		env[pair[1]], text = pair[2]+pair[3]+pair[4], text[len(pair[0]):]
	}
	return env, 0
}

var (
	// variableToken matches what supervisord takes as one piece: a comment, a quoted string,
	// a word, or any other character. A word goes on after a comment within it.
	variableToken = regexp.MustCompile(`#.*|"[^"]*"|'[^']*'|[\w/.+():\x00-](?:[\w/.+():\x00"'-]|#.*\n?)*|\S`)
	commentInWord = regexp.MustCompile(`#.*\n?`)
)

// variablesAsRead reads a list as supervisord does: as name, "=", value and any one
// piece more, over and over.
func variablesAsRead(text string) (env map[string]string, accepted bool) {
	var tokens []string
	for _, token := range variableToken.FindAllString(text, -1) {
		switch {
		case token == `"` || token == "'":
			return nil, false
		case token[0] == '"' || token[0] == '\'':
			tokens = append(tokens, token)
		case token[0] != '#':
			tokens = append(tokens, commentInWord.ReplaceAllString(token, ""))
		}
	}
	env = map[string]string{}
	for entry := range slices.Chunk(tokens, 4) {
		if len(entry) < 3 || entry[1] != "=" || strings.ContainsAny(entry[0], "="+mark) {
			return nil, false
		}
		env[entry[0]] = strings.Trim(entry[2], `"'`)
	}
	return env, true
}

func isReserved(variable string) bool {
	return variable == "COPPICE_NAME" || variable == "COPPICE_HOST" || variable == "COPPICE_INCARNATION"
}
