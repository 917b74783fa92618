package importer

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// processOptions turns the options of a [program:NAME] section into the fields of
// one process. With numprocs, each process gets its own, since its options may
// expand differently.
type processOptions struct {
	report  *report
	values  *expander
	paths   pathResolver
	section *section
	known   scope
	node    *node
}

// convert sets the node's fields, in the order in which they are written.
func (o *processOptions) convert(top inherited) {
	own := o.values.environment(o.section.take("environment"), o.known)
	// The process's other options can use its own variables as %(ENV_X)s.
	o.known = o.known.with(own)
	env := maps.Clone(top.env)
	maps.Copy(env, own)
	// Each process gets a copy of the inherited variables, so each copy counts against
	// the bound.
	for name, value := range top.env {
		o.values.spend(o.section.place, len(name)+len(value))
	}
	o.command(env)
	if dir := o.section.take("directory"); dir != nil {
		o.node.set(dir.place, "dir", quote(o.paths.absolute(dir, o.values.literal(dir, o.known))))
	} else if top.directory != nil {
		o.node.set(top.directory.place, "dir", quote(o.paths.workDir))
	}
	if user := cmp.Or(o.section.take("user"), top.user); user != nil {
		o.node.set(user.place, "user", quote(o.values.literal(user, o.known)))
	}
	if umask := cmp.Or(o.section.take("umask"), top.umask); umask != nil {
		o.node.set(umask.place, "umask", quote(strings.TrimPrefix(o.values.literal(umask, o.known), "0o")))
	}
	o.starting()
	o.restarting()
	o.stopping()
	o.logging()
	for _, name := range slices.Sorted(maps.Keys(env)) {
		o.node.set(o.section.place, "env."+tomlKey(name), quote(env[name]))
	}
}

var shellOperators = []string{"|", "||", "&&", "&", ">", ">>", "<", "2>&1", "2>"}

func (o *processOptions) command(env map[string]string) {
	command := o.section.take("command")
	if command == nil {
		o.report.fail(o.section.place, "the program has no command; add command = PROGRAM, at the same indent as its other keys")
		return
	}
	faults, text := o.report.faultCount(), o.values.expand(command, o.known)
	switch words, closed := splitCommand(text); {
	case o.report.faultCount() > faults: // the expansion failed, so the words mean nothing
	case !closed:
		o.report.fail(command.place, "the command ends within quotes or in a backslash; close the quote or remove the backslash%s", commentHint(command))
	case len(words) == 0:
		o.report.fail(command.place, "the command is empty; name a program")
	default:
		if slices.ContainsFunc(words, func(word string) bool { return slices.Contains(shellOperators, word) }) {
			o.report.note(command.place, "operators such as | and > are plain arguments, as under supervisord; for a shell, write the command as one string")
		}
		if slices.ContainsFunc(command.lines[1:], settingLike) {
			o.report.note(command.place, "an indented line below looks like a key, but continues the command, as under supervisord")
		}
		o.values.noteDeferred(command, text)
		o.node.set(command.place, "command", array(wrapInShell(words, env)))
	}
}

// settingLike recognises a common key that was indented by mistake.
func settingLike(line string) bool {
	parts := keyLine.FindStringSubmatch(line)
	return parts != nil && slices.Contains([]string{"autostart", "autorestart", "directory", "environment", "numprocs", "priority", "user"}, parts[1])
}

const (
	maxSeconds = 300 * 24 * 60 * 60
	// startTimeout is the default of start_timeout, in seconds.
	startTimeout = 90
)

func (o *processOptions) starting() {
	if autostart := o.section.take("autostart"); !o.values.boolean(autostart, o.known, true) {
		o.node.commentedOut = true
		o.report.note(autostart.place, "Coppice starts all that is defined, so a program with autostart = false is left as a comment")
	}
	seconds := o.values.integer(o.section.take("startsecs"), o.known, 1, 0, maxSeconds)
	if seconds > 0 {
		o.node.set(o.section.place, "ready", fmt.Sprintf(`{ delay = "%ds" }`, seconds))
	}
	// The delay counts towards start_timeout, so a long one needs a longer timeout.
	if seconds > startTimeout/2 {
		o.node.set(o.section.place, "start_timeout", fmt.Sprintf(`"%ds"`, seconds+startTimeout))
	}
}

func (o *processOptions) restarting() {
	restart := "on-failure"
	if auto := o.section.take("autorestart"); auto != nil {
		switch word := strings.ToLower(o.values.literal(auto, o.known)); {
		case slices.Contains(yes, word):
			restart = "always"
		case slices.Contains(no, word):
			restart = "never"
		case word != "unexpected" && !strings.Contains(word, mark):
			o.report.fail(auto.place, "autorestart is %s; write true, false or unexpected", show(word))
		}
	}
	// supervisord looks at exitcodes only with autorestart = unexpected.
	if codes := o.section.take("exitcodes"); codes != nil && restart == "on-failure" {
		list := strings.Fields(strings.ReplaceAll(o.values.literal(codes, o.known), ",", " "))
		if !slices.Contains(list, "0") {
			restart = "always"
		}
		if others := slices.DeleteFunc(list, func(code string) bool { return code == "0" }); len(others) > 0 {
			o.report.note(codes.place, "only exit code 0 can be a normal end, so the process is restarted after %s", show(strings.Join(others, ",")))
		}
	}
	o.node.set(o.section.place, "restart", quote(restart))
	if retries := o.section.take("startretries"); retries != nil {
		if count := o.values.integer(retries, o.known, 1, 0, 1<<31-1); count == 0 || restart == "never" {
			o.report.note(retries.place, "startretries is left out: Coppice treats a failed start like any other crash")
		} else {
			o.node.set(retries.place, "max_restarts", strconv.Itoa(min(count, 1_000_000)))
			o.report.note(retries.place, "startretries became max_restarts, which counts all restarts within a minute, not only failed starts")
		}
	}
}

var signalNumbers = map[string]string{"1": "HUP", "2": "INT", "3": "QUIT", "6": "ABRT", "9": "KILL", "10": "USR1", "12": "USR2", "14": "ALRM", "15": "TERM", "28": "WINCH", "30": "PWR"}

func (o *processOptions) stopping() {
	if signal := o.section.take("stopsignal"); signal != nil {
		name := strings.TrimPrefix(strings.ToUpper(o.values.literal(signal, o.known)), "SIG")
		o.node.set(signal.place, "stop_signal", quote(cmp.Or(signalNumbers[name], name)))
	}
	if wait := o.section.take("stopwaitsecs"); wait != nil {
		timeout := "1ms"
		if seconds := o.values.integer(wait, o.known, 1, 0, maxSeconds); seconds > 0 {
			timeout = fmt.Sprintf("%ds", seconds)
		}
		o.node.set(wait.place, "stop_timeout", quote(timeout))
	}
	for _, key := range []string{"stopasgroup", "killasgroup"} {
		if whole := o.section.take(key); !o.values.boolean(whole, o.known, true) {
			o.report.note(whole.place, "%s = false is left out: Coppice signals a process together with its descendants", key)
		}
	}
}
