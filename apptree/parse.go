package apptree

import (
	"cmp"
	"fmt"
	"slices"
)

// Parse reads and checks a definition. The filename is only for messages. An
// error is of type Errors and holds all faults; only a fault of encoding or
// TOML syntax, or a broken limit, hides the others.
//
// Parse looks up no file, user or address, so the result is the same on every
// host, and parsing its Source gives it again.
func Parse(filename string, data []byte) (*Definition, error) {
	r := &reader{
		file:         filename,
		spellingLeft: spellingEffort,
		tables:       map[Name]value{},
		misplaced:    map[*Node]bool{},
		itemLines:    map[*place]map[Name]int{},
		def: &Definition{
			Hosts:     map[HostName]*Host{},
			Apps:      map[Name]*App{},
			Processes: map[Name]*Process{},
			byName:    map[Name]*Node{},
		},
	}
	r.read(data)
	if len(r.errors) > 0 {
		return nil, r.sortedErrors()
	}
	r.def.digest, r.def.contradictions = r.def.hashMeaning(), r.contradictions()
	return r.def, nil
}

// reader holds a definition under construction, and the faults found so far.
type reader struct {
	file   string
	def    *Definition
	errors Errors

	// names lists applications and processes in the order of the file.
	names  []Name
	tables map[Name]value
	// hostTables and defaults are kept, like tables, to give later faults a line.
	hostTables map[HostName]table
	defaults   table

	// itemLines spares a long array being searched for each of many faults.
	itemLines map[*place]map[Name]int
	// misplaced holds the processes whose apart was refused.
	misplaced map[*Node]bool

	spellingLeft  int
	expandedBytes int
}

var topSection = section{keys: []string{"cluster", "host", "defaults", "app", "process", "alert"}}

func (r *reader) read(data []byte) {
	text, ok := r.cleanText(data)
	if !ok {
		return
	}
	r.def.Source = text
	document, ok := r.document(text)
	if !ok {
		return
	}
	top := r.table(document, topSection)
	hosts := r.entries(top.field("host"))
	apps := r.entries(top.field("app"))
	processes := r.entries(top.field("process"))
	if !r.atMost(hosts, maxHosts, "hosts") || !r.atMost(apps, maxApps, "applications") || !r.atMost(processes, maxProcesses, "processes") {
		return
	}
	if top.lacks("process") || top.field("process").isTable() && len(processes) == 0 {
		r.fail(1, `the file defines no process; add one, such as [process.web] with command = "..."`)
	}
	r.readHosts(hosts)
	r.readCluster(top.field("cluster"))
	r.readAlerts(top.field("alert"))
	r.declare(apps, processes)
	r.readApps()
	if !r.readProcesses(top.field("defaults")) {
		return
	}
	r.buildTree()
	r.checkOrder()
	r.checkAddresses()
	r.checkUnits()
	r.checkAgents()
	if r.expandApart() {
		r.checkPlacement()
	}
}

func (r *reader) fail(line int, format string, args ...any) {
	r.errors = append(r.errors, Error{File: r.file, Line: line, Message: fmt.Sprintf(format, args...)})
}

func (r *reader) sortedErrors() Errors {
	slices.SortStableFunc(r.errors, func(a, b Error) int { return cmp.Compare(a.Line, b.Line) })
	return r.errors
}

func (r *reader) atMost(entries []value, limit int, what string) bool {
	if len(entries) > limit {
		r.refuse(entries[limit], "the file has %d %s and the limit is %d; split the cluster", len(entries), what, limit)
	}
	return len(entries) <= limit
}

// expand accounts for what v adds beyond its own text, and reports whether the
// definition is still within its limit.
func (r *reader) expand(v value, bytes int) bool {
	if r.expandedBytes += bytes; r.expandedBytes > maxExpandedBytes {
		r.refuse(v, "spelled out for each process, [defaults] and apart take more than %d MiB; apply them to fewer processes",
			maxExpandedBytes>>20)
	}
	return r.expandedBytes <= maxExpandedBytes
}

// declare makes all names known before anything refers to them.
func (r *reader) declare(apps, processes []value) {
	all := slices.Concat(apps, processes)
	slices.SortFunc(all, inFileOrder)
	for _, v := range all {
		name := Name(v.key)
		if first, taken := r.tables[name]; taken {
			r.refuse(v, "the name is taken by %s on line %d; rename one of them", first.path(), first.line())
			continue
		}
		r.checkName(v, v.key, maxNameBytes)
		node := &Node{Name: name}
		if v.table == "app" {
			node.App = &App{Name: name}
			r.def.Apps[name] = node.App
		} else {
			node.Process = &Process{Name: name}
			r.def.Processes[name] = node.Process
		}
		r.def.byName[name] = node
		r.tables[name] = v
		r.names = append(r.names, name)
	}
}

// origin returns the value that gave a node's key, its own or the default.
func (r *reader) origin(node *Node, key string) value {
	if own := r.tables[node.Name].field(key); own.present() || node.Process == nil {
		return own
	}
	return r.defaults.field(key)
}
