package apptree

import (
	"strings"
	"time"
)

// KindCommand is a program that the monitor starts itself.
const KindCommand Kind = "command"

var commandKind = &kind{
	name:     KindCommand,
	chosenBy: "command",
	traits:   forked | awaited | notifying | oneshotable,
	clearAdjustable: func(p *Process) {
		p.StopSignal, p.StopCommand, p.StopMainOnly = "", nil, false
		p.ReloadSignal, p.ReloadCommand = "", nil
	},
	keys: map[string]processKey{
		"command":      keyFor(always, (*reader).command, func(p *Process) *[]string { return &p.Command }),
		"heartbeat":    keyFor(lasting, orInfinity(0, readHeartbeat), func(p *Process) *time.Duration { return &p.Heartbeat }),
		"pidfile":      keyFor(lasting, (*reader).singleLine, func(p *Process) *string { return &p.Pidfile }).notShared("a pidfile"),
		"stdin":        keyFor(always, readStdin, func(p *Process) *bool { return &p.OpenStdin }),
		"tty":          keyFor(always, readTTY, func(p *Process) *bool { return &p.TTY }),
		"stop_signal":  keyFor(always, readSignal, func(p *Process) *string { return &p.StopSignal }),
		"stop_scope":   keyFor(always, readStopScope, func(p *Process) *bool { return &p.StopMainOnly }),
		"stop_command": keyFor(always, (*reader).command, func(p *Process) *[]string { return &p.StopCommand }),

		"start_retries":  keyFor(lasting, readStartRetries, func(p *Process) **int { return &p.StartRetries }),
		"success_codes":  keyFor(always, readSuccessCodes, func(p *Process) *[]int { return &p.SuccessCodes }),
		"reload_signal":  keyFor(lasting, readReloadSignal, func(p *Process) *string { return &p.ReloadSignal }),
		"reload_command": keyFor(lasting, readReloadCommand, func(p *Process) *[]string { return &p.ReloadCommand }),
	},
}

func readHeartbeat(r *reader, v value) time.Duration {
	period := durationOrZero(r, v)
	if period > 0 && period < minDuration {
		r.faults.refuse(v, `%s is too short; use at least %s, or "0s" for none`, period, minDuration)
	}
	return period
}

func readStdin(r *reader, v value) (open bool) {
	r.lenient = true
	return wordOf("null", "open")(r, v) == "open"
}

func readTTY(r *reader, v value) bool {
	r.lenient = true
	return r.boolean(v)
}

var stopSignal = wordOf("TERM", "INT", "QUIT", "HUP", "KILL", "USR1", "USR2", "WINCH", "ABRT", "ALRM", "PWR")

// reloadSignal leaves out KILL and ABRT, which no process survives.
var reloadSignal = wordOf("HUP", "USR1", "USR2", "INT", "QUIT", "TERM", "WINCH", "ALRM", "PWR")

func readSignal(r *reader, v value) string { return stopSignal(r, withoutSIG(v)) }

func readReloadSignal(r *reader, v value) string {
	r.lenient = true
	return reloadSignal(r, withoutSIG(v))
}

func readReloadCommand(r *reader, v value) []string {
	r.lenient = true
	return r.command(v)
}

func withoutSIG(v value) value {
	if text, ok := v.data.(string); ok {
		v.data = strings.TrimPrefix(strings.ToUpper(text), "SIG")
	}
	return v
}

// readStopScope reports whether only the main process is to get the stop signal.
func readStopScope(r *reader, v value) bool {
	r.lenient = true
	return wordOf("all", "main")(r, v) == "main"
}
