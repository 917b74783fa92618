package apptree

import (
	"slices"
	"strings"
	"time"
)

// setting is a process key whose value was read, and can be applied.
type setting struct {
	value
	spec *processKey
	set  func(*Process)
	// bytes is what a default adds to each process that takes it.
	bytes int
}

// suits reports whether a process of that shape can take the setting.
func (s setting) suits(form shape) bool {
	if word, _ := s.data.(string); s.key == "ready" && strings.EqualFold(word, string(ReadyNotify)) {
		return form.takes(&processKey{needs: s.spec.needs | notifying})
	}
	return form.takes(s.spec)
}

// processReader fills in each process from the built-in defaults, [defaults] and its own
// table, in that order. A process gets only the keys that its shape takes: it skips any
// other default, and any other key of its own is a fault.
type processReader struct {
	def       *Definition
	faults    *faults
	declared  *declarations
	reader    *reader
	expansion *expansion
}

// read reports false if it gave up at the limit of expansion.
func (pr *processReader) read(defaults value) bool {
	inherited := pr.readDefaults(defaults)
	for _, name := range pr.declared.names() {
		p := pr.def.Processes[name]
		if p == nil {
			continue
		}
		t := pr.reader.table(pr.declared.table(name), processSection)
		form := pr.shapeOf(t)
		setBuiltInDefaults(p, form)
		if !pr.inherit(p, t, form, inherited) {
			return false
		}
		for _, own := range pr.settings(t) {
			if own.suits(form) {
				own.set(p)
			} else {
				pr.faults.refuse(own.value, "%s", form.whyNot(own.spec))
			}
		}
		pr.defaultHost(p, t)
		pr.leaveToSuggestions(p, t, form)
		// A ready delay beyond the built-in start_timeout would make every start a crash.
		if p.Ready.Delay >= p.StartTimeout && t.lacks("start_timeout") && pr.declared.defaults().lacks("start_timeout") {
			p.StartTimeout += p.Ready.Delay
		}
	}
	return true
}

// leaveToSuggestions notes which of the timeouts that its kind can suggest a process lacks.
func (pr *processReader) leaveToSuggestions(p *Process, t table, form shape) {
	if form.kind == nil {
		return
	}
	for key, timeout := range form.kind.suggested {
		pr.def.takesSuggestions = true
		if t.lacks(key) && pr.declared.defaults().lacks(key) {
			p.Suggested |= timeout
		}
	}
}

// setBuiltInDefaults gives a process what it has if the file says nothing.
func setBuiltInDefaults(p *Process, form shape) {
	*p = Process{
		Name:          p.Name,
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
	if form.kind != nil {
		p.Kind = form.kind.name
		if form.kind.setDefaults != nil {
			form.kind.setDefaults(p)
		}
	}
}

func (pr *processReader) readDefaults(v value) []setting {
	pr.declared.setDefaults(pr.reader.table(v, section{keys: processSection.keys}))
	var settings []setting
	for _, s := range pr.settings(pr.declared.defaults()) {
		if s.spec.unshared != "" {
			pr.faults.refuse(s.value, "processes cannot share %s; move it to one [process] table", s.spec.unshared)
			continue
		}
		if s.key == "interface" {
			// The first release gave this default to addresses only, and stored files rely on that.
			s.spec = &processKey{needs: onInterface}
		}
		s.bytes = s.size()
		settings = append(settings, s)
	}
	return settings
}

func (pr *processReader) settings(t table) []setting {
	pr.reader.oneOf(t, "host", "hosts")
	var settings []setting
	for _, v := range t.entries() {
		if key, known := processKeys[v.key]; known {
			settings = append(settings, setting{value: v, spec: key, set: key.read(pr.reader, v)})
		}
	}
	return settings
}

// shapeOf finds a process's kind by the key that chooses it. Only command can come from [defaults].
func (pr *processReader) shapeOf(t table) shape {
	before, defaults := pr.faults.count(), pr.declared.defaults()
	chosen, kind := pr.reader.oneOf(t, kindKeys...), commandKind
	switch {
	case pr.faults.count() > before:
		return shape{}
	case chosen.present():
		kind = processKeys[chosen.key].owner
	case !defaults.field(kind.chosenBy).present():
		if t.lacks(kindKeys...) && defaults.lacks(kind.chosenBy) {
			pr.faults.refuse(t.value, nothingToRun)
		}
		return shape{}
	}
	once := t.field("oneshot")
	if !once.present() {
		once = defaults.field("oneshot")
	}
	return shape{kind: kind, oneshot: kind.traits.has(oneshotable) && once.data == true}
}

// inherit applies the defaults that suit the process and that it does not replace.
func (pr *processReader) inherit(p *Process, t table, form shape, defaults []setting) bool {
	for _, s := range defaults {
		if !s.suits(form) || !s.spec.merges && t.field(s.key).present() {
			continue
		}
		if !pr.expansion.add(s.value, s.bytes) {
			return false
		}
		s.set(p)
	}
	// A process that [defaults] names in needs, after or apart is exempt from that default.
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

func (pr *processReader) defaultHost(p *Process, t table) {
	if !t.lacks("host", "hosts") || !pr.declared.defaults().lacks("host", "hosts") {
		return
	}
	if hosts := pr.def.HostOrder; len(hosts) == 1 {
		p.Hosts = []HostName{hosts[0]}
	} else {
		pr.faults.refuse(t.value, "there are several hosts and none is chosen; add host = %s to pin it, or hosts = [%s] to let it move",
			quote(hosts[0]), quoteAll(hosts[:2]))
	}
}
