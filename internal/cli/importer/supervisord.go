package importer

import (
	"cmp"
	"maps"
	"strconv"
	"strings"
)

// supervisordConverter turns the sections of a supervisord configuration into
// nodes. Each program appears once in every group that lists it, or else once by
// itself. The options of a process are left to processOptions.
type supervisordConverter struct {
	report *report
	values *expander
	budget processBudget
	paths  pathResolver
	doc    *ini
	top    inherited
	// grouped holds the programs that some group lists.
	grouped map[*section]bool
}

// inherited is what [supervisord] passes on to every program.
type inherited struct {
	env                    map[string]string
	known                  scope
	user, umask, directory *setting
	// limits are the fields that stand for minfds.
	limits []field
}

func convertSupervisord(r *report, files *fileReader, given map[string]string, path, text string) []*node {
	values := &expander{report: r, given: given}
	doc := readINI(r, files, values, path, text)
	if r.faultCount() > 0 {
		return nil
	}
	c := &supervisordConverter{report: r, values: values, budget: processBudget{report: r}, paths: pathResolver{report: r}, doc: doc, grouped: map[*section]bool{}}
	c.inherit(doc.byHeader["supervisord"])
	roots := c.roots()
	for _, s := range doc.sections {
		noteLeftOut(r, s)
	}
	if roots = orderByPriority(r, roots, ""); r.faultCount() == 0 && len(roots) == 0 {
		for _, pattern := range doc.unmatched {
			r.fail(pattern.place, "no file matches %s, and nothing else here would run; correct the pattern, or import the file that has the programs", showPath(pattern.text()))
		}
		if len(doc.unmatched) == 0 {
			r.fail(place{path, 1}, "nothing here would run; import a file that has or includes a [program:NAME]")
		}
	}
	return roots
}

// inherit reads [supervisord], which may be nil.
func (c *supervisordConverter) inherit(main *section) {
	top := &c.top
	top.user = main.take("user")
	top.env = c.values.environment(expandedTwice(c.report, main.take("environment")), nil)
	top.known = scope{}.with(top.env)
	// supervisord applies its umask and directory only when it becomes a daemon.
	if main != nil && !c.values.boolean(main.take("nodaemon"), top.known, false) {
		top.umask = cmp.Or(main.take("umask"), &setting{place: main.place, key: "umask", lines: []string{defaultUmask}})
		top.directory = main.take("directory")
	}
	if top.directory != nil {
		c.paths.workDir = c.paths.absolute(top.directory, c.values.literal(top.directory, top.known))
	}
	c.inheritLimits(main)
}

// What supervisord takes unless [supervisord] says otherwise. Every host allows as much.
const (
	defaultUmask    = "022"
	defaultMinFDs   = 1024
	defaultMinProcs = 200
)

// inheritLimits reads the least limits, to which supervisord raises its own.
func (c *supervisordConverter) inheritLimits(main *section) {
	files, processes := main.take("minfds"), main.take("minprocs")
	if least := c.values.integer(files, c.top.known, 0, 0, 1<<30); least > defaultMinFDs {
		c.top.limits = append(c.top.limits, field{files.place, "limits.nofile", strconv.Itoa(least)})
		c.report.note(files.place, "minfds became limits.nofile, which also lowers a higher limit")
	}
	// The usual limit is far higher, and counts all of a user's processes, so setting it would harm.
	if c.values.integer(processes, c.top.known, 0, 0, 1<<30) > defaultMinProcs {
		c.report.urge(processes.place, "minprocs is left out; if `ulimit -u` is lower where Coppice runs, set limits.nproc")
	}
}

// roots returns the groups, and the programs in no group, in the order of the files.
func (c *supervisordConverter) roots() (roots []*node) {
	// Convert the groups first: that shows which programs are in none.
	groups := map[*section]*node{}
	for _, s := range c.doc.sections {
		if kind, _ := s.kind(); kind == "group" {
			groups[s] = c.group(s)
		}
	}
	for _, s := range c.doc.sections {
		if kind, name := s.kind(); kind == "program" && !c.grouped[s] {
			roots = append(roots, c.program(s, name))
		} else if kind == "group" {
			roots = append(roots, groups[s])
		}
	}
	return roots
}

func (c *supervisordConverter) group(s *section) *node {
	_, name := s.kind()
	app := &node{place: s.place, name: name, isApp: true, priority: priorityOf(c.values, s, c.top.known)}
	programs := s.take("programs")
	if programs == nil {
		c.report.fail(s.place, "the group has no programs; add programs = NAME,NAME")
		return app
	}
	seen := map[string]bool{"": true}
	for member := range strings.SplitSeq(c.values.literal(programs, c.top.known), ",") {
		if member = strings.TrimSpace(member); seen[member] {
			continue
		}
		seen[member] = true
		switch program := cmp.Or(c.doc.byHeader["program:"+member], c.doc.byHeader["program: "+member]); {
		case program != nil:
			c.grouped[program] = true
			app.members = append(app.members, c.program(program, name))
		case c.doc.byHeader["fcgi-program:"+member] == nil:
			c.report.fail(programs.place, "there is no [program:NAME] for %s; define or include it, or take it off the list", show(member))
		}
	}
	if app.members = orderByPriority(c.report, app.members, name+"-"); app.isEmpty() {
		c.report.note(s.place, "the group %s has no process, and is left out", show(name))
	}
	return app
}

// program returns a process, or an application of processes if numprocs is not 1.
func (c *supervisordConverter) program(s *section, group string) *node {
	_, name := s.kind()
	if c.values.spend(s.place, len(c.top.known)); c.values.exhausted() {
		return &node{}
	}
	known := maps.Clone(c.top.known)
	known["program_name"], known["group_name"] = name, group
	app := &node{place: s.place, name: name, isApp: true, priority: priorityOf(c.values, s, known)}
	numprocs, pattern := s.take("numprocs"), s.take("process_name")
	count := c.values.integer(numprocs, known, 1, 0, maxProcesses)
	first := c.values.integer(s.take("numprocs_start"), known, 0, 0, 1<<30)
	known["numprocs"] = strconv.Itoa(count)
	switch {
	case name == "":
		c.report.fail(s.place, "the program has no name; write [program:NAME]")
	case count == 0:
		c.report.note(numprocs.place, "numprocs is 0, so the program %s is left out", show(name))
	case count > 1 && (pattern == nil || !strings.Contains(pattern.text(), "%(process_num)")):
		c.report.fail(numprocs.place, "several processes need names that differ; add process_name = %%(program_name)s_%%(process_num)02d")
	case c.budget.admit(s.place, count):
		for i := 0; i < count && !c.values.exhausted(); i++ {
			known["process_num"] = strconv.Itoa(first + i)
			p := &node{place: s.place, name: name, group: group, priority: app.priority}
			if pattern != nil {
				p.name = c.values.literal(pattern, known)
			}
			options := processOptions{report: c.report, values: c.values, paths: c.paths, section: s, known: known, node: p}
			options.convert(c.top)
			app.members = append(app.members, p)
		}
	}
	if len(app.members) == 1 {
		return app.members[0]
	}
	return app
}
