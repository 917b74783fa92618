package apptree

import "slices"

// declarations enters hosts, applications and processes into the definition, and remembers
// the table that each came from. So a fault that is found long after a table was read
// still gets its line.
type declarations struct {
	def *Definition
	// order lists applications and processes as the file does.
	order         []Name
	tables        map[Name]value
	hostTables    map[HostName]table
	defaultsTable table
	// itemLines spares a long array being searched for each of many faults.
	itemLines map[*location]map[Name]int
}

func newDeclarations(def *Definition) *declarations {
	return &declarations{
		def: def, tables: map[Name]value{}, hostTables: map[HostName]table{}, itemLines: map[*location]map[Name]int{},
	}
}

// addHost takes the zero table for the host that a file without [host] has.
func (d *declarations) addHost(host *Host, t table) {
	d.def.Hosts[host.Name], d.hostTables[host.Name] = host, t
	d.def.HostOrder = append(d.def.HostOrder, host.Name)
}

// expectNodes makes room for that many calls of addNode.
func (d *declarations) expectNodes(n int) { d.order = slices.Grow(d.order, n) }

// addNode declares the application or process of an [app.NAME] or [process.NAME] table,
// whose name must be free.
func (d *declarations) addNode(v value) {
	name := Name(v.key)
	node := &Node{Name: name}
	if v.table == "app" {
		node.App = &App{Name: name}
		d.def.Apps[name] = node.App
	} else {
		node.Process = &Process{Name: name}
		d.def.Processes[name] = node.Process
	}
	d.def.byName[name], d.tables[name] = node, v
	d.order = append(d.order, name)
}

func (d *declarations) setDefaults(t table) { d.defaultsTable = t }

func (d *declarations) defaults() table { return d.defaultsTable }

func (d *declarations) hosts() []HostName { return d.def.HostOrder }

func (d *declarations) hasHost(name HostName) bool { return d.def.Hosts[name] != nil }

func (d *declarations) hostTable(name HostName) table { return d.hostTables[name] }

// names lists applications and processes in the order of the file.
func (d *declarations) names() []Name { return d.order }

func (d *declarations) hasNode(name Name) bool { return d.def.Node(name) != nil }

func (d *declarations) table(name Name) value { return d.tables[name] }

// origin returns the value that gave a node's key, its own or the default.
func (d *declarations) origin(node *Node, key string) value {
	if own := d.tables[node.Name].field(key); own.present() || node.Process == nil {
		return own
	}
	return d.defaultsTable.field(key)
}

// lineOf returns the line on which an array lists a name, or 0.
func (d *declarations) lineOf(array value, name Name) int {
	if d.itemLines[array.location] == nil {
		lines := map[Name]int{}
		items, _ := array.items()
		for _, item := range slices.Backward(items) {
			text, _ := item.data.(string)
			lines[Name(text)] = item.line()
		}
		d.itemLines[array.location] = lines
	}
	return d.itemLines[array.location][name]
}
