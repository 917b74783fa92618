package importer

import (
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	firstPort = 5000
	portStep  = 100
	lastPort  = 65535
	release   = "release"
)

var procLine = regexp.MustCompile(`^([^\s:=]+)\s*:\s*(.*)$`)

// GivenPort is the name under which Import is given the first port of a Procfile.
const GivenPort = "ENV_PORT"

// IsProcfileName reports whether a file is named like Procfile, Procfile.dev or dev.Procfile.
func IsProcfileName(path string) bool {
	parts := strings.Split(strings.ToLower(filepath.Base(path)), ".")
	last := parts[len(parts)-1]
	return last != "toml" && (parts[0] == "procfile" || last == "procfile")
}

// convertProcfile follows foreman: every process gets the .env beside the file,
// and a PORT that is portStep above that of the one before. As on Heroku, a process
// named release runs to its end before the others. Processes get the developer's
// environment and an open input, as under foreman, and a terminal, as under overmind.
func convertProcfile(r *report, given map[string]string, path, text string) []*node {
	processes := parseProcfile(r, path, text)
	if r.faultCount() == 0 && len(processes) == 0 {
		r.fail(place{path, 1}, "the file has no process; import a Procfile with lines NAME: COMMAND, or a supervisord file with [program:NAME]")
	}
	envPath := filepath.Join(filepath.Dir(path), ".env")
	port, hasEnv := readDotEnv(r, envPath, givenPort(r, given, path))
	var first []*node
	if at := slices.IndexFunc(processes, func(p *node) bool { return p.name == release }); at >= 0 {
		first = []*node{processes[at]}
		processes = slices.Delete(processes, at, at+1)
	}
	all := slices.Concat(first, processes)
	for _, p := range all {
		p.set(p.place, "dir", quote(folderOf(path)))
		p.set(p.place, "inherit_env", "true")
		if hasEnv {
			p.set(p.place, "env_file", quote(".env"))
			p.set(p.place, "env_format", quote("dotenv"))
		}
	}
	for _, p := range first {
		p.set(p.place, "oneshot", "true")
		p.set(p.place, "start_timeout", quote("1h"))
		r.note(p.place, "release runs to its end before the others at every start, not once for each deployment")
	}
	for _, p := range processes {
		p.set(p.place, "stdin", quote("open"))
		p.set(p.place, "tty", "true")
		if p.needs = first; port > lastPort {
			r.urge(p.place, "no port is left for %s; set its env.PORT if it needs one", show(p.name))
		} else {
			p.set(p.place, "env.PORT", quote(strconv.Itoa(port)))
		}
		port += portStep
	}
	return all
}

func givenPort(r *report, given map[string]string, path string) int {
	text, set := given[GivenPort]
	if !set {
		return firstPort
	}
	port, err := strconv.Atoi(text)
	if err != nil || port < 1 || port > lastPort {
		r.fail(place{path, 1}, "the variable PORT is not a port; unset it, or give a number from 1 to %d", lastPort)
	}
	return port
}

func parseProcfile(r *report, path, text string) (processes []*node) {
	budget := processBudget{report: r}
	index := map[string]int{}
	for at, line := range lines(path, text) {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		parts := procLine.FindStringSubmatch(line)
		switch {
		case parts == nil:
			r.fail(at, "this line is not NAME: COMMAND, and the file has no supervisord [section]; correct it, or put # before it")
		case parts[2] == "":
			r.fail(at, "%s has no command; write it after the colon, on the same line", show(parts[1]))
		case !budget.admit(at, 1):
			return nil
		default:
			p := &node{place: at, name: parts[1]}
			p.set(at, "command", quote(parts[2]))
			if i, again := index[p.name]; again {
				r.note(processes[i].place, "%s is defined again on line %d, which counts", show(p.name), at.line)
				processes[i] = p
			} else {
				index[p.name], processes = len(processes), append(processes, p)
			}
		}
	}
	return processes
}
