package runner

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/detector"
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

func sentence(text string) string { return plain.Clip(plain.Line(text), maxDetail) }

// roughly keeps about three digits of a duration.
func roughly(d time.Duration) string {
	switch {
	case d < time.Second:
		return max(d.Round(time.Millisecond), time.Millisecond).String()
	case d < time.Minute:
		return d.Round(100 * time.Millisecond).String()
	default:
		return d.Round(time.Second).String()
	}
}

// evidence returns the clauses that help to explain a job's end.
func (t *task) evidence() string {
	if !t.knowsSecrets() {
		return t.unreadiness()
	}
	return lastOutput(t.stream, t.secrets()) + t.unreadiness()
}

// unreadiness is the reason, for a job that was stopped for never getting ready.
func (t *task) unreadiness() string {
	switch probe := t.lastProbe.Load(); {
	case t.ready || t.stopping.Err() == nil:
	case probe != nil:
		return "; its ready probe said: " + *probe
	case t.spec.Ready.Kind == apptree.ReadyFile:
		return "; it had not written its ready file " + t.readyFile()
	case t.spec.Ready.Kind == apptree.ReadyNotify:
		return `; it had not sent READY=1, as ready = "notify" asks`
	}
	return ""
}

// adviceOnExit is for a command that succeeds at once, though it is to keep running.
func (t *task) adviceOnExit(exit detector.Exit) string {
	const atOnce = time.Second
	spec := t.latest.Load()
	if !exit.OK() || t.stopping.Err() != nil || time.Since(t.began) > atOnce || t.adopted ||
		spec.Kind != apptree.KindCommand || spec.Restart != apptree.RestartAlways || spec.Oneshot || spec.Pidfile != "" {
		return ""
	}
	return " (set `pidfile` if it forks a daemon, or `oneshot` if it is meant to end)"
}

// knowsSecrets is false for an adopted job whose env_file cannot be read any more.
func (t *task) knowsSecrets() bool { return len(t.spec.EnvFiles) == 0 || t.around.Load() != nil }

func (t *task) secrets() map[string]string {
	if around := t.around.Load(); around != nil {
		return around.secrets
	}
	return secretsOf(t.spec, t.spec.Env)
}

// lastOutput returns a clause that quotes the last few lines, or "".
func lastOutput(stream *output.Stream, env map[string]string) string {
	if stream == nil {
		return ""
	}
	text, cut := stream.Tail()
	if quote := quoteTail(text, cut, env); quote != "" {
		return "; last output: " + quote
	}
	return ""
}

func quoteTail(text string, cut bool, env map[string]string) string {
	if cut {
		text = withoutPartialSecret(text, env)
	}
	var lines []string
	for line := range strings.Lines(hideSecrets(text, env)) {
		if line = strings.TrimSpace(plain.Line(line)); line != "" {
			lines = append(lines, line)
		}
	}
	lines = lines[max(0, len(lines)-maxLines):]
	for len(lines) > 1 && len(strings.Join(lines, " | ")) > maxQuote {
		lines = lines[1:]
	}
	return plain.Clip(strings.Join(lines, " | "), maxQuote)
}

// hideSecrets puts $NAME where a program has printed the value of an `env` key.
func hideSecrets(text string, env map[string]string) string {
	longestFirst := func(a, b string) int { return cmp.Or(len(env[b])-len(env[a]), cmp.Compare(a, b)) }
	var pairs []string
	for _, name := range slices.SortedFunc(maps.Keys(env), longestFirst) {
		if len(env[name]) >= minSecret {
			pairs = append(pairs, env[name], "$"+name)
		}
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// withoutPartialSecret drops the end of a value whose beginning was cut off.
func withoutPartialSecret(text string, env map[string]string) string {
	longest := 0
	for _, value := range env {
		for n := min(len(value), len(text)); n > longest; n-- {
			if strings.HasSuffix(value, text[:n]) {
				longest = n
			}
		}
	}
	return text[longest:]
}
