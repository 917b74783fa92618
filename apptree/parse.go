package apptree

import "slices"

// Parse reads and checks a definition. The filename is only for messages. An
// error is of type Errors and holds all faults; only a fault of encoding or
// TOML syntax, or a broken limit, hides the others.
//
// Parse looks up no file, user or address, so the result is the same on every
// host, and parsing its Source gives it again.
func Parse(filename string, data []byte) (*Definition, error) {
	p := newParser(filename)
	if p.read(data) {
		p.check()
	}
	if p.faults.count() > 0 {
		return nil, p.faults.sorted()
	}
	timeouts := timeoutCheck{def: p.def, faults: p.faults, declared: p.declared}
	p.def.digest, p.def.contradictions = p.def.hashMeaning(), timeouts.contradictions()
	p.def.lenient = p.reader.lenient
	return p.def, nil
}

// parser runs the steps of Parse in their order, and holds what they share.
type parser struct {
	def       *Definition
	faults    *faults
	declared  *declarations
	reader    *reader
	expansion *expansion
}

func newParser(filename string) *parser {
	def := &Definition{
		Hosts: map[HostName]*Host{}, Apps: map[Name]*App{}, Processes: map[Name]*Process{}, byName: map[Name]*Node{},
	}
	faults, declared := &faults{file: filename}, newDeclarations(def)
	return &parser{
		def: def, faults: faults, declared: declared, expansion: &expansion{faults: faults},
		reader: &reader{faults: faults, declared: declared},
	}
}

var topSection = section{keys: []string{"cluster", "host", "defaults", "app", "process", "alert"}}

// read fills in the definition, and reports whether it got as far as a tree.
func (p *parser) read(data []byte) bool {
	decoder := decoder{faults: p.faults}
	text, ok := decoder.cleanText(data)
	if !ok {
		return false
	}
	p.def.Source = text
	document, ok := decoder.document(text)
	if !ok {
		return false
	}
	r := p.reader
	r.spellingLeft = hintEffort + hintEffortPerByte*len(text)
	top := r.table(document, topSection)
	hosts := r.entries(top.field("host"))
	apps := r.entries(top.field("app"))
	processes := r.entries(top.field("process"))
	if !r.atMost(hosts, maxHosts, "hosts") || !r.atMost(apps, maxApps, "applications") || !r.atMost(processes, maxProcesses, "processes") {
		return false
	}
	if top.lacks("process") || top.field("process").isTable() && len(processes) == 0 {
		p.faults.fail(1, `the file defines no process; add one, such as [process.web] with command = "..."`)
	}

	cluster := clusterReader{def: p.def, faults: p.faults, declared: p.declared, reader: p.reader}
	cluster.readHosts(hosts)
	cluster.readCluster(top.field("cluster"))
	cluster.readAlerts(top.field("alert"))

	p.declare(slices.Concat(apps, processes))
	tree := treeBuilder{def: p.def, faults: p.faults, declared: p.declared, reader: p.reader}
	tree.readApps()
	settings := processReader{def: p.def, faults: p.faults, declared: p.declared, reader: p.reader, expansion: p.expansion}
	if !settings.read(top.field("defaults")) {
		return false
	}
	tree.build()
	tree.checkOrder()
	return true
}

// declare makes all names known before anything refers to them.
func (p *parser) declare(tables []value) {
	slices.SortFunc(tables, inFileOrder)
	p.declared.expectNodes(len(tables))
	for _, v := range tables {
		if first := p.declared.table(Name(v.key)); first.present() {
			p.faults.refuse(v, "the name is taken by %s on line %d; rename one of them", first.path(), first.line())
			continue
		}
		p.reader.checkName(v, v.key, maxNameBytes)
		p.declared.addNode(v)
	}
}

// check looks for the faults that no single table shows.
func (p *parser) check() {
	whole := &crossCheck{def: p.def, declared: p.declared, faults: p.faults}
	checkAddresses(whole)
	for _, kind := range kinds {
		if kind.check != nil {
			kind.check(whole)
		}
	}
	placement := placementCheck{def: p.def, faults: p.faults, declared: p.declared, expansion: p.expansion, misplaced: map[*Node]bool{}}
	if placement.expandApart() {
		placement.check()
	}
}
