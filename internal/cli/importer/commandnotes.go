package importer

import (
	"path"
	"regexp"
	"slices"
	"strings"
)

var (
	shellOperators = []string{"|", "||", "&&", "&", ">", ">>", "<", "2>&1", "2>"}
	shells         = []string{"sh", "bash", "dash", "ash", "ksh", "zsh"}
	// shellsOwn are the variables that a shell sets itself.
	shellsOwn = []string{"PWD", "OLDPWD", "PPID", "IFS", "RANDOM", "SECONDS", "UID", "EUID", "HOSTNAME", "REPLY", "BASHPID", "COPPICE_NAME", "COPPICE_HOST", "COPPICE_INCARNATION"}

	variableRead = regexp.MustCompile(`\$\{?([A-Za-z_]\w*)`)
	variableSet  = regexp.MustCompile(`(?:^|[\s;(])(?:(\w+)=|(?:for|read(?: -r)?) (\w+))`)
	// leavesDaemon matches the usual ways to start something in the background and end.
	leavesDaemon = regexp.MustCompile(`(?:\bservice \S+|/init\.d/\S+|\bpostfix|\bapache2?ctl(?: -k)?) (?:re)?start\s*$|[^&]&\s*$`)
)

// noteOnCommand notes what the words of a command show of how it will differ, or of a mistake.
func noteOnCommand(r *report, command *setting, words []string, env map[string]string) {
	line := strings.Join(words, " ")
	if slices.ContainsFunc(words, func(word string) bool { return slices.Contains(shellOperators, word) }) {
		r.note(command.place, "operators such as | and > are plain arguments, as under supervisord; for a shell, write the command as one string")
	} else if leavesDaemon.MatchString(line) && !strings.Contains(line, "FOREGROUND") {
		r.urge(command.place, "this seems to leave a daemon behind, which supervisord lets run and Coppice kills; run it in the foreground, or set pidfile")
	}
	if slices.ContainsFunc(command.lines[1:], settingLike) {
		r.urge(command.place, "an indented line below looks like a key, but continues the command, as under supervisord")
	}
	if strings.Contains(line, "supervisorctl") {
		r.urge(command.place, "supervisorctl cannot reach Coppice; use the coppice command")
	}
	for _, name := range variablesRead(words) {
		if _, own := env[name]; !own && name != "PATH" {
			r.note(command.place, "$%s is inherited, so give Coppice the value that supervisord had, or set it in env", name)
		}
	}
}

// settingLike recognises a common key that was indented by mistake.
func settingLike(line string) bool {
	parts := keyLine.FindStringSubmatch(line)
	return parts != nil && slices.Contains([]string{"autostart", "autorestart", "directory", "environment", "numprocs", "priority", "user"}, parts[1])
}

// variablesRead returns the variables that a command has a shell read, and does not set.
func variablesRead(words []string) (names []string) {
	shell := slices.IndexFunc(words, func(word string) bool { return slices.Contains(shells, path.Base(word)) })
	if shell < 0 {
		return nil
	}
	script, set := strings.Join(words[shell+1:], " "), map[string]bool{}
	for _, match := range variableSet.FindAllStringSubmatch(script, -1) {
		set[match[1]+match[2]] = true
	}
	for _, match := range variableRead.FindAllStringSubmatch(script, -1) {
		if !set[match[1]] && !slices.Contains(shellsOwn, match[1]) {
			names = append(names, match[1])
		}
	}
	return names
}
