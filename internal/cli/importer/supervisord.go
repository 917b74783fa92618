package importer

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const (
	defaultPriority = 999
	// widestTier bounds `after`: more of one priority get an application to be named by.
	widestTier = 8
)

// supervisor holds what [supervisord] passes on to its programs.
type supervisor struct {
	doc                    *ini
	env                    map[string]string
	known                  scope
	user, umask, directory *setting
}

func (c *conversion) supervisord(path, text string) (roots []*node) {
	doc := c.readINI(path, text)
	if len(c.faults) > 0 {
		return nil
	}
	main := doc.byHeader["supervisord"]
	top := &supervisor{doc: doc, user: main.take("user")}
	environment := main.take("environment")
	if environment != nil && strings.Contains(environment.text(), "%%") {
		c.note(environment.place, "supervisord 4.2 expands this line twice, and here each %%%% became one percent sign; check those values")
	}
	top.env = c.environment(environment, nil)
	top.known = scope{}.with(top.env)
	// supervisord takes on its umask and directory only when it becomes a daemon.
	if !c.boolean(main.take("nodaemon"), top.known, false) {
		top.umask, top.directory = main.take("umask"), main.take("directory")
	}
	if top.directory != nil {
		c.workDir = c.absolute(top.directory, c.literal(top.directory, top.known))
	}

	grouped, groups := map[*section]bool{}, map[*section]*node{}
	for _, s := range doc.sections {
		if kind, _ := s.kind(); kind == "group" {
			groups[s] = c.group(top, s, grouped)
		}
	}
	for _, s := range doc.sections {
		if kind, name := s.kind(); kind == "program" && !grouped[s] {
			roots = append(roots, c.program(top, s, name))
		} else if kind == "group" {
			roots = append(roots, groups[s])
		}
	}
	for _, s := range doc.sections {
		c.noteRest(s)
	}
	if len(c.faults) == 0 && !slices.ContainsFunc(roots, (*node).runs) {
		c.fail(place{path, 1}, "nothing here would run; import a file that has or includes a [program:NAME] without autostart = false")
	}
	return ordered(roots, "")
}

func (s *section) kind() (kind, name string) {
	kind, name, _ = strings.Cut(s.header, ":")
	return kind, strings.TrimSpace(name)
}

// with adds variables, which later values can name as ENV_X.
func (known scope) with(env map[string]string) scope {
	more := maps.Clone(known)
	for name, value := range env {
		more[envPrefix+name] = value
	}
	return more
}

func (c *conversion) group(top *supervisor, s *section, grouped map[*section]bool) *node {
	_, name := s.kind()
	app := &node{place: s.place, name: name, isApp: true, priority: c.priority(s, top.known)}
	programs := s.take("programs")
	if programs == nil {
		c.fail(s.place, "the group has no programs; add programs = NAME,NAME")
		return app
	}
	seen := map[string]bool{"": true}
	for member := range strings.SplitSeq(c.literal(programs, top.known), ",") {
		if member = strings.TrimSpace(member); seen[member] {
			continue
		}
		seen[member] = true
		switch program := cmp.Or(top.doc.byHeader["program:"+member], top.doc.byHeader["program: "+member]); {
		case program != nil:
			grouped[program] = true
			app.members = append(app.members, c.program(top, program, name))
		case top.doc.byHeader["fcgi-program:"+member] == nil:
			c.fail(programs.place, "there is no [program:NAME] for %s; define or include it, or take it off the list", show(member))
		}
	}
	app.members = ordered(app.members, name+"-")
	if !app.runs() {
		c.note(s.place, "the group %s has no program that starts by itself, and is left as a comment", show(name))
	}
	return app
}

func (c *conversion) priority(s *section, known scope) int {
	const bound = 1 << 30
	return c.integer(s.take("priority"), known, defaultPriority, -bound, bound)
}

// ordered sorts by priority, and has each priority start after the one below.
func ordered(nodes []*node, prefix string) (sorted []*node) {
	slices.SortStableFunc(nodes, func(a, b *node) int { return cmp.Compare(a.priority, b.priority) })
	var earlier []*node
	for len(nodes) > 0 {
		size := slices.IndexFunc(nodes, func(n *node) bool { return n.priority != nodes[0].priority })
		if size < 0 {
			size = len(nodes)
		}
		tier := nodes[:size:size]
		if nodes = nodes[size:]; size > widestTier && len(nodes) > 0 {
			tier = []*node{{place: tier[0].place, name: fmt.Sprintf("%spriority-%d", prefix, tier[0].priority), isApp: true, members: tier}}
		}
		for _, n := range tier {
			n.after = earlier
		}
		if live := running(tier); len(live) > 0 {
			earlier = live
		}
		sorted = append(sorted, tier...)
	}
	return sorted
}

var sectionsLeft = map[string]string{
	"unix_http_server": "the coppice command uses a socket in the state folder",
	"inet_http_server": "Coppice has its own commands and page",
	"supervisorctl":    "use the coppice command",
	"rpcinterface":     "Coppice has no XML-RPC",
	"ctlplugin":        "use the coppice command",
	"eventlistener":    "Coppice does not speak the listener protocol; use its alerts, checks or max_memory",
	"fcgi-program":     "Coppice opens no FastCGI socket; run the program through spawn-fcgi -n",
}

var keysLeft = map[string]string{
	"minfds":    "use limits.nofile",
	"minprocs":  "use limits.nproc",
	"serverurl": "Coppice has no XML-RPC",
}

// noteRest lists all that nothing has taken.
func (c *conversion) noteRest(s *section) {
	kind, _ := s.kind()
	if !slices.Contains([]string{"program", "group", "supervisord", "include", defaultHeader}, kind) {
		c.note(s.place, "the section %s is left out: %s", show(s.header), cmp.Or(sectionsLeft[kind], "supervisord has no such section either"))
		return
	}
	for _, key := range slices.Sorted(maps.Keys(s.settings)) {
		why := "Coppice has nothing like it"
		if kind == "supervisord" {
			why = "it is about supervisord itself"
		}
		if kind == "supervisord" && (key == "umask" || key == "directory") {
			why = "with nodaemon, supervisord ignores it too"
		}
		if !s.taken[key] {
			c.note(s.settings[key].place, "%s is left out: %s", show(key), cmp.Or(keysLeft[key], why))
		}
	}
}
