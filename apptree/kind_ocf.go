package apptree

import (
	"path"
	"strings"
	"time"
)

// KindOCF is a resource that an OCF agent starts, watches and stops.
const KindOCF Kind = "ocf"

var ocfKind = &kind{
	name:         KindOCF,
	chosenBy:     "ocf",
	traits:       forked | awaited | providing,
	whyNoSuchKey: "an OCF agent starts, watches and stops its service in its own way; remove this key",
	whyOnlyHere:  "only an ocf process has this key; remove it",
	suggested:    map[string]Timeouts{"start_timeout": TimeoutOfStart, "stop_timeout": TimeoutOfStop, "monitor_timeout": TimeoutOfMonitor},
	setDefaults: func(p *Process) {
		p.Agent = Agent{Root: defaultOCFRoot, MonitorEvery: 10 * time.Second, MonitorTimeout: 20 * time.Second}
	},
	clearAdjustable: func(p *Process) { p.Agent.MonitorEvery, p.Agent.MonitorTimeout = 0, 0 },
	check:           checkAgents,
	keys: map[string]processKey{
		"ocf":             keyFor(always, readAgentName, func(p *Process) *AgentName { return &p.Agent.AgentName }).notShared("a resource"),
		"params":          keyFor(always, readAgentParams, func(p *Process) *map[string]string { return &p.Agent.Params }).notShared("an agent's parameters"),
		"ocf_root":        keyFor(always, readAgentRoot, func(p *Process) *string { return &p.Agent.Root }),
		"monitor_every":   keyFor(always, positiveDuration, func(p *Process) *time.Duration { return &p.Agent.MonitorEvery }),
		"monitor_timeout": keyFor(always, positiveDuration, func(p *Process) *time.Duration { return &p.Agent.MonitorTimeout }),
	},
}

// defaultOCFRoot is where distributions install resource agents.
const defaultOCFRoot = "/usr/lib/ocf"

// AgentName names an OCF resource agent.
type AgentName struct {
	Provider string `cbor:"1,keyasint,omitempty"`
	Type     string `cbor:"2,keyasint,omitempty"`
}

// String returns "provider:type".
func (n AgentName) String() string { return n.Provider + ":" + n.Type }

// Agent holds the keys of an ocf process.
type Agent struct {
	AgentName `cbor:"1,keyasint,omitempty"`
	Root      string `cbor:"2,keyasint,omitempty"`
	// Params may hold secrets.
	Params         map[string]string `cbor:"3,keyasint,omitempty"`
	MonitorEvery   time.Duration     `cbor:"4,keyasint,omitempty"`
	MonitorTimeout time.Duration     `cbor:"5,keyasint,omitempty"`
}

// Path returns the agent's program.
func (a Agent) Path() string { return path.Join(a.Root, "resource.d", a.Provider, a.Type) }

func readAgentName(r *reader, v value) AgentName {
	text := r.singleLine(v)
	if text == "" {
		return AgentName{}
	}
	// Pacemaker's tools print the class with one colon or two.
	parts := strings.Split(strings.NewReplacer("ocf::", "ocf:", "/", ":").Replace(text), ":")
	if len(parts) == 3 && parts[0] == "ocf" {
		parts = parts[1:]
	}
	if len(parts) != 2 || !isAgentPart(parts[0]) || !isAgentPart(parts[1]) {
		r.faults.refuse(v, `%s does not name an agent; write provider:type, like "heartbeat:IPaddr2"`, quote(text))
		return AgentName{}
	}
	return AgentName{Provider: parts[0], Type: parts[1]}
}

func isAgentPart(part string) bool {
	return part != "" && part[0] != '.' && len(part) <= maxNameBytes &&
		!strings.ContainsFunc(part, func(c rune) bool { return notBare(c) && c != '.' })
}

func readAgentRoot(r *reader, v value) string {
	root := r.singleLine(v)
	if root != "" && root[0] != '/' {
		r.faults.refuse(v, "%s is not an absolute path; write it like %q", quote(root), defaultOCFRoot)
	}
	return path.Clean(root)
}

func readAgentParams(r *reader, v value) map[string]string {
	var params map[string]string
	for _, entry := range r.entries(v) {
		if entry.key == "" || strings.ContainsFunc(entry.key, notBare) {
			// What follows an "=" is a value, so the name is not shown.
			r.faults.refuse(v.at(entry), "a parameter's name is not valid; use ASCII letters, digits, _ and -")
			continue
		}
		if params == nil {
			params = map[string]string{}
		}
		params[entry.key] = r.scalar(entry)
	}
	return params
}

// checkAgents refuses a movable resource that could end up running twice. Only its agent
// can stop it, and if that fails, only a reset or power cut of its host does.
func checkAgents(c *crossCheck) {
	for _, node := range c.def.Nodes {
		p := node.Process
		if p == nil || p.Kind != KindOCF || !p.Movable() {
			continue
		}
		var bare []HostName
		for _, name := range p.Hosts {
			if t := c.declared.hostTable(name); t.lacks("watchdog", "fence") {
				bare = append(bare, name)
			}
		}
		if len(bare) > 0 {
			c.faults.refuse(c.declared.table(p.Name).field("ocf"), "no signal can stop an agent's resource, so it may move only between hosts that can be reset; "+
				"give %s a watchdog or a fence, or pin the process with host", quoteAll(bare))
		}
	}
}
