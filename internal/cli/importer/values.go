package importer

import (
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
