package recovery

import "coppice/apptree"

// kindTraits is all that the planner knows of a kind of process. No other code here
// asks which kind a process is.
type kindTraits struct {
	// stoppedOnlyByAgent says that no signal ends such a process. When a lease ends, the
	// watchdog must leave its agent the time to stop it.
	stoppedOnlyByAgent bool
	// interfaceInFirstRules says that the first release allowed it the key `interface`.
	interfaceInFirstRules bool
}

// traitsOf need name only the kinds that differ from a command.
func traitsOf(spec *apptree.Process) kindTraits {
	switch spec.Kind {
	case apptree.KindOCF:
		return kindTraits{stoppedOnlyByAgent: true}
	case apptree.KindAddress:
		return kindTraits{interfaceInFirstRules: true}
	default:
		return kindTraits{}
	}
}
