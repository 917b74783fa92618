package recovery

import "coppice/apptree"

// Rules numbers the ways in which releases plan. Every decider replays the log
// with its own planner, so a release plans as its predecessor did until an entry
// switches its own rules on. Zero stands for FirstRules.
type Rules uint8

const (
	// FirstRules hold until an entry says otherwise.
	FirstRules Rules = 1
	// SickHostRules add hosts' conditions (Condition), repeated failures (Spell), the time
	// that a watchdog allows for a slow stop (Goal.Reprieve), and the limits on calling a
	// fence agent.
	SickHostRules Rules = 2
	// ServiceRules add the keys and commands that everyday services need.
	// They record no crash of a monitor that a witness never had, and count no such observer.
	// They read systemd's time spans, and words in any letter case.
	// They have the key `stop_scope`, and `verify` and `ca` in a probe.
	// For running a command: `inherit_env`, `stdin`, `tty`, and a standard stream as `log`.
	// For restarts: an exit with 0 after some work costs no budget; `start_retries` with
	// Observation.Unready, `success_codes`, `autostart` and `env_format`.
	// They allow for the stop timeout that an agent suggests (Observation.StopTimeout).
	// They have the keys `reload_signal` and `reload_command`, the verbs Reload and Signal,
	// and Host.RunSince.
	ServiceRules Rules = 3
)

// NewestRules returns the newest that this release knows.
func NewestRules() Rules { return ServiceRules }

// RulesFor returns the oldest rules whose releases can read a definition.
func RulesFor(def *apptree.Definition) Rules {
	if def.HasLenientSpelling() {
		return ServiceRules
	}
	for _, process := range def.Processes {
		if !traitsOf(process).interfaceInFirstRules && process.Interface != "" {
			return SickHostRules
		}
	}
	return FirstRules
}

// Rules returns the oldest rules whose releases know the verb.
func (v Verb) Rules() Rules {
	if v == Reload || v == Signal {
		return ServiceRules
	}
	return FirstRules
}
