// Package detail words the Detail of a job.Event: a short sentence for people,
// which may quote the job's last output.
//
// What it returns is one bounded line, and a quote shows none of the secrets that
// it was given. The drivers and their shared parts call it.
package detail

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"coppice/internal/run/output"
	"coppice/internal/sys/plain"
)

const (
	maxDetail = 400
	maxQuote  = 280
	maxLines  = 4
	// minSecret is the shortest `env` value to be hidden in quoted output.
	// Shorter ones, such as 1 or true, would match ordinary words.
	minSecret = 6
)

// These ends read the same for every kind of process.
const (
	StoppedEarly  = "was stopped before it started"
	Unattended    = "ended while no monitor was running"
	HostRestarted = "the host restarted"
)

// Sentence makes a text fit for a Detail.
func Sentence(text string) string { return plain.Clip(plain.Line(text), maxDetail) }

// Roughly keeps about three digits of a duration.
func Roughly(d time.Duration) string {
	switch {
	case d < time.Second:
		return max(d.Round(time.Millisecond), time.Millisecond).String()
	case d < time.Minute:
		return d.Round(100 * time.Millisecond).String()
	default:
		return d.Round(time.Second).String()
	}
}

// LastOutput returns a clause that quotes the last few lines of a stream, or "".
// The stream may be nil.
func LastOutput(stream *output.Stream, secrets map[string]string) string {
	if stream == nil {
		return ""
	}
	text, cut := stream.Tail()
	if quote := quoteTail(text, cut, secrets); quote != "" {
		return "; last output: " + quote
	}
	return ""
}

func quoteTail(text string, cut bool, secrets map[string]string) string {
	if cut {
		text = withoutPartialSecret(text, secrets)
	}
	var lines []string
	for line := range strings.Lines(HideSecrets(text, secrets)) {
		if line = strings.TrimSpace(plain.Line(line)); line != "" {
			lines = append(lines, line)
		}
	}
	return Quote(lines)
}

// Quote joins as many of the last lines as fit into one quote.
func Quote(lines []string) string {
	lines = lines[max(0, len(lines)-maxLines):]
	for len(lines) > 1 && len(strings.Join(lines, " | ")) > maxQuote {
		lines = lines[1:]
	}
	return plain.Clip(strings.Join(lines, " | "), maxQuote)
}

// HideSecrets puts $NAME where a program has printed the value of an `env` key.
func HideSecrets(text string, secrets map[string]string) string {
	longestFirst := func(a, b string) int { return cmp.Or(len(secrets[b])-len(secrets[a]), cmp.Compare(a, b)) }
	var pairs []string
	for _, name := range slices.SortedFunc(maps.Keys(secrets), longestFirst) {
		if len(secrets[name]) >= minSecret {
			pairs = append(pairs, secrets[name], "$"+name)
		}
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// withoutPartialSecret drops the end of a value whose beginning was cut off.
func withoutPartialSecret(text string, secrets map[string]string) string {
	longest := 0
	for _, value := range secrets {
		for n := min(len(value), len(text)); n > longest; n-- {
			if strings.HasSuffix(value, text[:n]) {
				longest = n
			}
		}
	}
	return text[longest:]
}
