package importer

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// program returns a process, or for numprocs an application of them.
func (c *conversion) program(top *supervisor, s *section, group string) *node {
	_, name := s.kind()
	if c.spend(s.place, len(top.known)); c.expanded > maxBytes {
		return &node{}
	}
	known := maps.Clone(top.known)
	known["program_name"], known["group_name"] = name, group
	app := &node{place: s.place, name: name, isApp: true, priority: c.priority(s, known)}
	numprocs, pattern := s.take("numprocs"), s.take("process_name")
	count := c.integer(numprocs, known, 1, 0, maxProcesses)
	first := c.integer(s.take("numprocs_start"), known, 0, 0, 1<<30)
	known["numprocs"] = strconv.Itoa(count)
	switch {
	case name == "":
		c.fail(s.place, "the program has no name; write [program:NAME]")
	case count == 0:
		c.note(numprocs.place, "numprocs is 0, so the program %s is left out", show(name))
	case count > 1 && (pattern == nil || !strings.Contains(pattern.text(), "%(process_num)")):
		c.fail(numprocs.place, "several processes need names that differ; add process_name = %%(program_name)s_%%(process_num)02d")
	case c.admit(s.place, count):
		for i := 0; i < count && c.expanded <= maxBytes; i++ {
			known["process_num"] = strconv.Itoa(first + i)
			p := &node{place: s.place, name: name, group: group, priority: app.priority}
			if pattern != nil {
				p.name = c.literal(pattern, known)
			}
			c.process(p, top, s, known)
			app.members = append(app.members, p)
		}
	}
	if len(app.members) == 1 {
		return app.members[0]
	}
	return app
}

func (c *conversion) process(p *node, top *supervisor, s *section, known scope) {
	own := c.environment(s.take("environment"), known)
	known = known.with(own)
	env := maps.Clone(top.env)
	maps.Copy(env, own)
	for name, value := range top.env {
		c.spend(s.place, len(name)+len(value))
	}
	c.command(p, s, known, env)
	if dir := s.take("directory"); dir != nil {
		p.set(dir.place, "dir", quote(c.absolute(dir, c.literal(dir, known))))
	} else if top.directory != nil {
		p.set(top.directory.place, "dir", quote(c.workDir))
	}
	if user := cmp.Or(s.take("user"), top.user); user != nil {
		p.set(user.place, "user", quote(c.literal(user, known)))
	}
	if umask := cmp.Or(s.take("umask"), top.umask); umask != nil {
		p.set(umask.place, "umask", quote(strings.TrimPrefix(c.literal(umask, known), "0o")))
	}
	c.starting(p, s, known)
	c.restarting(p, s, known)
	c.stopping(p, s, known)
	c.logging(p, s, known)
	for _, name := range slices.Sorted(maps.Keys(env)) {
		p.set(s.place, "env."+tomlKey(name), quote(env[name]))
	}
}

var shellOperators = []string{"|", "||", "&&", "&", ">", ">>", "<", "2>&1", "2>"}

func (c *conversion) command(p *node, s *section, known scope, env map[string]string) {
	command := s.take("command")
	if command == nil {
		c.fail(s.place, "the program has no command; add command = PROGRAM, at the same indent as its other keys")
		return
	}
	faults, text := len(c.faults), c.expand(command, known)
	switch words, closed := splitCommand(text); {
	case len(c.faults) > faults:
	case !closed:
		c.fail(command.place, "the command ends within quotes or in a backslash; close the quote or remove the backslash%s", hint(command))
	case len(words) == 0:
		c.fail(command.place, "the command is empty; name a program")
	default:
		if slices.ContainsFunc(words, func(word string) bool { return slices.Contains(shellOperators, word) }) {
			c.note(command.place, "operators such as | and > are plain arguments, as under supervisord; for a shell, write the command as one string")
		}
		if slices.ContainsFunc(command.lines[1:], settingLike) {
			c.note(command.place, "an indented line below looks like a key, but continues the command, as under supervisord")
		}
		c.noteDeferred(command, text)
		p.set(command.place, "command", array(wrap(words, env)))
	}
}

func settingLike(line string) bool {
	parts := keyLine.FindStringSubmatch(line)
	return parts != nil && slices.Contains([]string{"autostart", "autorestart", "directory", "environment", "numprocs", "priority", "user"}, parts[1])
}

// absolute starts from the folder that supervisord runs in, and says so if that is a guess.
func (c *conversion) absolute(s *setting, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	if strings.HasPrefix(path, "~") {
		c.fail(s.place, "%s begins with ~, whose meaning depends on supervisord's user; write the full path", s.key)
	}
	if c.workDir != "" {
		return filepath.Join(c.workDir, path)
	}
	c.note(s.place, "%s is relative to where supervisord was started, which is taken to be this file's folder", s.key)
	return filepath.Join(folderOf(s.file), path)
}

const (
	longestWait = 300 * 24 * 60 * 60
	// startTimeout is the default of start_timeout, in seconds.
	startTimeout = 90
)

func (c *conversion) starting(p *node, s *section, known scope) {
	if autostart := s.take("autostart"); !c.boolean(autostart, known, true) {
		p.off = true
		c.note(autostart.place, "Coppice starts all that is defined, so a program with autostart = false is left as a comment")
	}
	seconds := c.integer(s.take("startsecs"), known, 1, 0, longestWait)
	if seconds > 0 {
		p.set(s.place, "ready", fmt.Sprintf(`{ delay = "%ds" }`, seconds))
	}
	if seconds > startTimeout/2 {
		p.set(s.place, "start_timeout", fmt.Sprintf(`"%ds"`, seconds+startTimeout))
	}
}

func (c *conversion) restarting(p *node, s *section, known scope) {
	restart := "on-failure"
	if auto := s.take("autorestart"); auto != nil {
		switch word := strings.ToLower(c.literal(auto, known)); {
		case slices.Contains(yes, word):
			restart = "always"
		case slices.Contains(no, word):
			restart = "never"
		case word != "unexpected" && !strings.Contains(word, mark):
			c.fail(auto.place, "autorestart is %s; write true, false or unexpected", show(word))
		}
	}
	// With true and false, supervisord does not look at the exit code either.
	if codes := s.take("exitcodes"); codes != nil && restart == "on-failure" {
		list := strings.Fields(strings.ReplaceAll(c.literal(codes, known), ",", " "))
		if !slices.Contains(list, "0") {
			restart = "always"
		}
		if others := slices.DeleteFunc(list, func(code string) bool { return code == "0" }); len(others) > 0 {
			c.note(codes.place, "only exit code 0 can be a normal end, so the process is restarted after %s", show(strings.Join(others, ",")))
		}
	}
	p.set(s.place, "restart", quote(restart))
	if retries := s.take("startretries"); retries != nil {
		if count := c.integer(retries, known, 1, 0, 1<<31-1); count == 0 || restart == "never" {
			c.note(retries.place, "startretries is left out: Coppice treats a failed start like any other crash")
		} else {
			p.set(retries.place, "max_restarts", strconv.Itoa(min(count, 1_000_000)))
			c.note(retries.place, "startretries became max_restarts, which counts all restarts within a minute, not only failed starts")
		}
	}
}

var signalNumbers = map[string]string{"1": "HUP", "2": "INT", "3": "QUIT", "6": "ABRT", "9": "KILL", "10": "USR1", "12": "USR2", "14": "ALRM", "15": "TERM", "28": "WINCH", "30": "PWR"}

func (c *conversion) stopping(p *node, s *section, known scope) {
	if signal := s.take("stopsignal"); signal != nil {
		name := strings.TrimPrefix(strings.ToUpper(c.literal(signal, known)), "SIG")
		p.set(signal.place, "stop_signal", quote(cmp.Or(signalNumbers[name], name)))
	}
	if wait := s.take("stopwaitsecs"); wait != nil {
		timeout := "1ms"
		if seconds := c.integer(wait, known, 1, 0, longestWait); seconds > 0 {
			timeout = fmt.Sprintf("%ds", seconds)
		}
		p.set(wait.place, "stop_timeout", quote(timeout))
	}
	for _, key := range []string{"stopasgroup", "killasgroup"} {
		if whole := s.take(key); !c.boolean(whole, known, true) {
			c.note(whole.place, "%s = false is left out: Coppice signals a process together with its descendants", key)
		}
	}
}

var (
	yes = []string{"true", "yes", "on", "1"}
	no  = []string{"false", "no", "off", "0"}
)

func (c *conversion) boolean(s *setting, known scope, otherwise bool) bool {
	if s == nil {
		return otherwise
	}
	word := strings.ToLower(c.literal(s, known))
	if slices.Contains(yes, word) || slices.Contains(no, word) {
		return slices.Contains(yes, word)
	}
	if !strings.Contains(word, mark) {
		c.fail(s.place, "%s is %s; write true or false", s.key, show(word))
	}
	return otherwise
}

func (c *conversion) integer(s *setting, known scope, otherwise int, least, most int64) int {
	if s == nil {
		return otherwise
	}
	text := c.literal(s, known)
	number, err := strconv.Atoi(text)
	if err == nil && int64(number) >= least && int64(number) <= most {
		return number
	}
	if !strings.Contains(text, mark) {
		c.fail(s.place, "%s is %s; write a whole number from %d to %d", s.key, show(text), least, most)
	}
	return otherwise
}
