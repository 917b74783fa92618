package importer

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var (
	yes = []string{"true", "yes", "on", "1"}
	no  = []string{"false", "no", "off", "0"}
)

// boolean returns otherwise for a setting that is nil or faulty, as does integer.
// Neither reports a value with a deferred expansion, since literal has done that.
func (e *expander) boolean(s *setting, known scope, otherwise bool) bool {
	if s == nil {
		return otherwise
	}
	word := strings.ToLower(e.literal(s, known))
	if slices.Contains(yes, word) || slices.Contains(no, word) {
		return slices.Contains(yes, word)
	}
	if !strings.Contains(word, mark) {
		e.report.fail(s.place, "%s is %s; write true or false", s.key, show(word))
	}
	return otherwise
}

func (e *expander) integer(s *setting, known scope, otherwise int, least, most int64) int {
	if s == nil {
		return otherwise
	}
	text := e.literal(s, known)
	number, err := strconv.Atoi(text)
	if err == nil && int64(number) >= least && int64(number) <= most {
		return number
	}
	if !strings.Contains(text, mark) {
		e.report.fail(s.place, "%s is %s; write a whole number from %d to %d", s.key, show(text), least, most)
	}
	return otherwise
}

// variablePair matches the first NAME=VALUE of a list. A quoted value runs to the
// next quote of the same kind: supervisord knows no backslash escape there.
var variablePair = regexp.MustCompile(`^([^\s=,"'\x00]+)\s*=[ \t]*(?:"([^"]*)"|'([^']*)'|([^\s,"']*))\s*(,[\s,]*|$)`)

// environment parses the list of variables in an `environment` setting, which may be
// nil.
func (e *expander) environment(s *setting, known scope) map[string]string {
	env := map[string]string{}
	if s == nil {
		return env
	}
	text := e.expand(s, known)
	e.noteDeferred(s, text)
	for number := 1; text != ""; number++ {
		pair := variablePair.FindStringSubmatch(text)
		if pair == nil {
			e.report.fail(s.place, `entry %d of environment cannot be read; write A="one",B="two", with commas between and quotes around each value%s`, number, commentHint(s))
			break
		}
		text = text[len(pair[0]):]
		switch name, value := pair[1], pair[2]+pair[3]+pair[4]; {
		case isReserved(name):
			e.report.note(s.place, "%s is left out, since Coppice sets it", name)
		case strings.Contains(value, mark) && !shellName.MatchString(name):
			e.askFor(s, deferred(value)[0])
		default:
			if env[name] = value; strings.Trim(value, `"'`) != value {
				e.report.note(s.place, "the value of entry %d keeps the quotes at its ends, which supervisord 4.2 strips; remove them if they are not meant", number)
			}
		}
	}
	return env
}

func isReserved(variable string) bool {
	return variable == "COPPICE_NAME" || variable == "COPPICE_HOST" || variable == "COPPICE_INCARNATION"
}
