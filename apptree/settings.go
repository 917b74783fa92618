package apptree

import (
	"slices"
	"time"
)

// setting is a process key that was read and can be applied.
type setting struct {
	value
	shapes shape
	set    func(*Process)
	bytes  int
}

// readProcesses reports false if it gave up at the limit of expansion.
func (r *reader) readProcesses(defaults value) bool {
	inherited := r.readDefaults(defaults)
	for _, name := range r.names {
		p := r.def.Processes[name]
		if p == nil {
			continue
		}
		t := r.table(r.tables[name], processSection)
		form := r.shapeOf(t)
		*p = newProcess(name, form)
		if !r.inherit(p, t, form, inherited) {
			return false
		}
		for _, own := range r.settings(t) {
			r.applyOwn(p, own, form)
		}
		r.defaultHost(p, t)
		// With the usual timeout, such a delay could only ever end in a crash.
		if p.Ready.Delay >= p.StartTimeout && t.lacks("start_timeout") && r.defaults.lacks("start_timeout") {
			p.StartTimeout += p.Ready.Delay
		}
	}
	return true
}

func newProcess(name Name, form shape) Process {
	p := Process{
		Name:          name,
		Kind:          KindCommand,
		Ready:         Ready{Kind: ReadyExec},
		Restart:       RestartAlways,
		StartTimeout:  90 * time.Second,
		StopTimeout:   10 * time.Second,
		StopSignal:    "TERM",
		MaxRestarts:   10,
		RestartWindow: time.Minute,
		Retry:         5 * time.Minute,
		StableAfter:   10 * time.Second,
	}
	switch form {
	case virtualIP:
		p.Kind = KindAddress
	case unitService, unitOneshot:
		p.Kind = KindUnit
	case agent:
		p.Kind = KindOCF
		p.Agent = Agent{Root: defaultOCFRoot, MonitorEvery: 10 * time.Second, MonitorTimeout: 20 * time.Second}
	default:
	}
	return p
}

// unshared are the keys that [defaults] cannot have.
var unshared = map[string]string{
	"address": "an address", "unit": "a unit", "pidfile": "a pidfile", "ocf": "a resource", "params": "an agent's parameters",
}

func (r *reader) readDefaults(v value) []setting {
	r.defaults = r.table(v, section{keys: processSection.keys})
	var settings []setting
	for _, s := range r.settings(r.defaults) {
		if what, own := unshared[s.key]; own {
			r.refuse(s.value, "processes cannot share %s; move it to one [process] table", what)
			continue
		}
		if s.key == "interface" {
			// Stored files rely on this default skipping all but addresses.
			s.shapes = virtualIP
		}
		s.bytes = s.size()
		settings = append(settings, s)
	}
	return settings
}

func (r *reader) settings(t table) []setting {
	r.oneOf(t, "host", "hosts")
	var settings []setting
	for _, v := range t.entries() {
		if key, known := processKeys[v.key]; known {
			settings = append(settings, setting{value: v, shapes: key.shapes, set: key.read(r, v)})
		}
	}
	return settings
}

var kindKeys = []string{"command", "unit", "ocf", "address"}

// shapeOf returns anyShape for a table that is refused for its kind, so that no
// further errors follow from a guess.
func (r *reader) shapeOf(t table) shape {
	faults := len(r.errors)
	kind := r.oneOf(t, kindKeys...)
	once := t.field("oneshot")
	if !once.present() {
		once = r.defaults.field("oneshot")
	}
	switch {
	case len(r.errors) > faults:
		return anyShape
	case kind.key == "address":
		return virtualIP
	case kind.key == "ocf":
		return agent
	case kind.key == "unit" && once.data == true:
		return unitOneshot
	case kind.key == "unit":
		return unitService
	case !kind.present() && !r.defaults.field("command").present():
		if t.lacks(kindKeys...) && r.defaults.lacks("command") {
			r.refuse(t.value, `there is nothing to run; add command = "...", unit for a systemd service, ocf for a resource agent, or address for a virtual IP`)
		}
		return anyShape
	case once.data == true:
		return oneshot
	}
	return service
}

// suits reports whether a process of that shape can take the setting.
func (s setting) suits(form shape) bool {
	if s.key == "ready" && s.data == string(ReadyNotify) {
		return form&service != 0
	}
	return s.shapes&form != 0
}

// inherit applies the defaults that suit the process and that it does not replace.
func (r *reader) inherit(p *Process, t table, form shape, defaults []setting) bool {
	for _, s := range defaults {
		if !s.suits(form) || s.key != "env" && s.key != "limits" && t.field(s.key).present() {
			continue
		}
		if !r.expand(s.value, s.bytes) {
			return false
		}
		s.set(p)
	}
	// What all processes wait for does not wait for itself.
	p.Needs, p.After, p.Apart = without(p.Needs, p.Name), without(p.After, p.Name), without(p.Apart, p.Name)
	return true
}

func without(names []Name, name Name) []Name {
	at := slices.Index(names, name)
	switch {
	case at < 0:
		return names
	case len(names) == 1:
		return nil
	}
	return slices.Concat(names[:at], names[at+1:])
}

func (r *reader) applyOwn(p *Process, s setting, form shape) {
	switch {
	case s.suits(form):
		s.set(p)
	case s.shapes == agent:
		r.refuse(s.value, "only an ocf process has this key; remove it")
	case form == virtualIP:
		r.refuse(s.value, "an address process runs no command, so this key has no meaning; remove it")
	case form == agent:
		r.refuse(s.value, "an OCF agent starts, watches and stops its service in its own way; remove this key")
	case form == oneshot, form == unitOneshot && s.shapes&unitService != 0:
		r.refuse(s.value, "a oneshot is judged by its exit code alone; remove this key, or set oneshot = false")
	default:
		r.refuse(s.value, "for a unit this is up to systemd; remove the key, and set it with systemctl edit")
	}
}

func (r *reader) defaultHost(p *Process, t table) {
	if !t.lacks("host", "hosts") || !r.defaults.lacks("host", "hosts") {
		return
	}
	if hosts := r.def.HostOrder; len(hosts) == 1 {
		p.Hosts = []HostName{hosts[0]}
	} else {
		r.refuse(t.value, "there are several hosts and none is chosen; add host = %s to pin it, or hosts = [%s] to let it move",
			quote(hosts[0]), quoteAll(hosts[:2]))
	}
}
