package fence

import (
	"bytes"
	"regexp"
	"strings"

	"coppice/internal/sys/plain"
)

// shownBytes is how much of the end of an agent's output an error holds.
const shownBytes = 600

var (
	secretKey = regexp.MustCompile(`(?i)pass|pw|secret|token|key|community|credential`)
	publicKey = regexp.MustCompile(`^(ip|ipaddr|ipport|plug|port|nodename|username|login|method|type|status_file|delay|retry_on|verbose_level|\w+_(timeout|wait))$`)
	flagValue = regexp.MustCompile(`(?i)^([0-9]|yes|no|on|off|true|false)$`)
)

// isSecret errs towards hiding: agents echo a line whose key is misspelt.
func isSecret(key, value string) bool {
	return secretKey.MatchString(key) || !publicKey.MatchString(key) && !flagValue.MatchString(value)
}

// spellings lists a value as agents read it, and as they quote it for a shell or in a traceback.
func spellings(value string) []string {
	bare := strings.Trim(strings.TrimSpace(value), `"`)
	escaped := strings.ReplaceAll(bare, `\`, `\\`)
	return []string{value, bare, strings.ReplaceAll(bare, `'`, `'"'"'`), escaped, strings.ReplaceAll(escaped, `'`, `\'`)}
}

// transcript keeps the end of an agent's output, and hides the secrets in it.
type transcript struct {
	secrets [][]byte
	tail    []byte
	// limit leaves room to recognise a secret that reaches into the part shown.
	limit int
}

func newTranscript(params map[string]string) *transcript {
	t := &transcript{limit: shownBytes}
	for key, value := range params {
		for _, spelling := range spellings(value) {
			if spelling != "" && isSecret(key, value) {
				t.secrets = append(t.secrets, []byte(spelling))
				t.limit = max(t.limit, shownBytes+len(spelling))
			}
		}
	}
	return t
}

func (t *transcript) Write(p []byte) (int, error) {
	t.tail = append(t.tail, p...)
	t.tail = t.tail[max(0, len(t.tail)-t.limit):]
	return len(p), nil
}

// redacted returns the end of the output as one line without secrets.
func (t *transcript) redacted() string {
	// Marking before replacing also covers secrets that overlap.
	hidden := make([]bool, len(t.tail))
	for _, secret := range t.secrets {
		for at := range t.tail {
			if bytes.HasPrefix(t.tail[at:], secret) {
				for i := range secret {
					hidden[at+i] = true
				}
			}
		}
	}
	var shown strings.Builder
	first := max(0, len(t.tail)-shownBytes)
	for i := first; i < len(t.tail); i++ {
		if !hidden[i] {
			shown.WriteByte(t.tail[i])
		} else if i == first || !hidden[i-1] {
			shown.WriteString("***")
		}
	}
	return plain.Line(strings.Join(strings.Fields(shown.String()), " "))
}
