package environment

import (
	"maps"
	"os"
	"slices"
	"strings"

	"coppice/apptree"
)

// These are lists of names, in which one that ends in "*" stands for all that begin so.
var (
	alwaysInherited = []string{"PATH", "LANG", "LC_*", "TZ", "TMPDIR"}
	// neverInherited are addressed to the monitor by its service manager, or by the
	// Coppice that runs it. A process that had them would speak in the monitor's name.
	neverInherited = []string{
		"NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "LISTEN_FDS", "LISTEN_PID", "LISTEN_FDNAMES", "JOURNAL_STREAM", "COPPICE_MARKER",
	}
	// ofAccount describe the monitor's account, and so are wrong for another `user`.
	ofAccount = []string{"HOME", "USER", "LOGNAME"}
	// ofSession hold no secrets, and hiding their values would garble quoted paths.
	ofSession = []string{"PWD", "OLDPWD", "SHELL", "TERM", "HOSTNAME", "_", "VIRTUAL_ENV", "COPPICE_STATE"}
)

// inheritance returns the variables of the monitor that a process gets.
func inheritance(spec *apptree.Process) map[string]string {
	variables := Parse(os.Environ())
	maps.DeleteFunc(variables, func(name, value string) bool {
		switch {
		case name == "", name == "PATH" && value == "", listed(neverInherited, name), spec.User != "" && listed(ofAccount, name):
			return true
		}
		return !listed(alwaysInherited, name) && !listed(spec.InheritEnv, name)
	})
	return variables
}

// inheritedSecrets returns the inherited values that are hidden in quoted output, since
// the environment is how a container is given its passwords.
func inheritedSecrets(spec *apptree.Process) map[string]string {
	if len(spec.InheritEnv) == 0 {
		return map[string]string{}
	}
	secrets := inheritance(spec)
	maps.DeleteFunc(secrets, func(name, _ string) bool {
		return listed(alwaysInherited, name) || listed(ofAccount, name) || listed(ofSession, name)
	})
	return secrets
}

func listed(names []string, name string) bool {
	return slices.ContainsFunc(names, func(entry string) bool {
		prefix, open := strings.CutSuffix(entry, "*")
		return entry == name || open && strings.HasPrefix(name, prefix)
	})
}
