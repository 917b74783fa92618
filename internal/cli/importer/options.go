package importer

import (
	"cmp"
	"fmt"
	"maps"
	"math"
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
	env := map[string]string{"SUPERVISOR_ENABLED": "1", "SUPERVISOR_PROCESS_NAME": o.node.name, "SUPERVISOR_GROUP_NAME": o.node.group}
	maps.Copy(env, top.env)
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
	o.node.fields = append(o.node.fields, top.limits...)
	o.node.set(o.section.place, "stdin", quote("open"))
	o.node.set(o.section.place, "inherit_env", "true")
	for _, name := range slices.Sorted(maps.Keys(env)) {
		o.node.set(o.section.place, "env."+tomlKey(name), quote(env[name]))
	}
}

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
		noteOnCommand(o.report, command, words, env)
		o.values.noteDeferred(command, text)
		o.node.set(command.place, "command", array(wrapInShell(words, env)))
	}
}

const (
	maxSeconds = 300 * 24 * 60 * 60
	// startTimeout is the default of start_timeout, in seconds.
	startTimeout = 90

	defaultStartSeconds = 1
	defaultStartRetries = 3
	mostStartRetries    = 1_000_000
)

func (o *processOptions) starting() {
	if autostart := o.section.take("autostart"); !o.values.boolean(autostart, o.known, true) {
		o.node.manual = true
		o.node.set(autostart.place, "autostart", "false")
	}
	seconds := o.values.integer(o.section.take("startsecs"), o.known, defaultStartSeconds, 0, maxSeconds)
	o.node.startSeconds = seconds
	if seconds > 0 {
		o.node.set(o.section.place, "ready", fmt.Sprintf(`{ delay = "%ds" }`, seconds))
	}
	// The delay counts towards start_timeout, so a long one needs a longer timeout.
	if seconds > startTimeout/2 {
		o.node.set(o.section.place, "start_timeout", fmt.Sprintf(`"%ds"`, seconds+startTimeout))
	}
	retries := o.values.integer(o.section.take("startretries"), o.known, defaultStartRetries, 0, math.MaxInt64)
	o.node.set(o.section.place, "start_retries", strconv.Itoa(min(retries, mostStartRetries)))
	// supervisord never tries a program again that it has given up.
	o.node.set(o.section.place, "retry", quote("never"))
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
	setting := o.section.take("exitcodes")
	codes := o.exitCodes(setting)
	if len(codes) == 0 && restart == "on-failure" {
		restart = "always"
	}
	o.node.set(o.section.place, "restart", quote(restart))
	if len(codes) > 0 && !slices.Equal(codes, []string{"0"}) {
		o.node.set(setting.place, "success_codes", "["+strings.Join(codes, ", ")+"]")
	}
}

// exitCodes returns the codes of an expected exit. s may be nil.
func (o *processOptions) exitCodes(s *setting) (codes []string) {
	if s == nil {
		return []string{"0"}
	}
	for word := range strings.FieldsSeq(strings.ReplaceAll(o.values.literal(s, o.known), ",", " ")) {
		if code, err := strconv.ParseUint(word, 10, 8); err == nil {
			codes = append(codes, strconv.FormatUint(code, 10))
		} else if !strings.Contains(word, mark) {
			o.report.fail(s.place, "exitcodes has %s; write numbers from 0 to 255, with commas between", show(word))
		}
	}
	return codes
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
	if !o.values.boolean(o.section.take("stopasgroup"), o.known, false) {
		o.node.set(o.section.place, "stop_scope", quote("main"))
	}
	if whole := o.section.take("killasgroup"); !o.values.boolean(whole, o.known, true) {
		o.report.note(whole.place, "killasgroup = false is left out: Coppice kills whatever a program leaves behind")
	}
}
