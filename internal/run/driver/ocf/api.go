package ocf

import (
	"fmt"
	"strconv"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
)

// This file is the caller's side of the OCF resource agent API 1.1: the actions, the
// variables that an agent reads, and what its exit codes mean.

// Action is an agent's only argument.
type Action string

// The actions that Coppice asks for.
const (
	Start    Action = "start"
	Stop     Action = "stop"
	Monitor  Action = "monitor"
	Validate Action = "validate-all"
	MetaData Action = "meta-data"
)

// ReasonPrefix begins a line in which an agent says why it failed.
const ReasonPrefix = "ocf-exit-reason:"

// ParamPrefix turns a parameter's name into that of a variable.
const ParamPrefix = "OCF_RESKEY_"

// Variables returns what every action of a resource is told.
func Variables(name apptree.Name, host apptree.HostName, agent apptree.Agent) map[string]string {
	variables := map[string]string{
		"OCF_ROOT":                       agent.Root,
		"OCF_RA_VERSION_MAJOR":           "1",
		"OCF_RA_VERSION_MINOR":           "1",
		"OCF_RESOURCE_INSTANCE":          string(name),
		"OCF_RESOURCE_PROVIDER":          agent.Provider,
		"OCF_RESOURCE_TYPE":              agent.Type,
		"OCF_EXIT_REASON_PREFIX":         ReasonPrefix,
		ParamPrefix + "CRM_meta_on_node": string(host),
	}
	for key, value := range agent.Params {
		variables[ParamPrefix+key] = value
	}
	return variables
}

// ScratchFolder returns the folder in which an agent expects to keep files until
// the next boot, or "". The agents of resource-agents do not make theirs.
func ScratchFolder(agent apptree.Agent) string {
	if agent.Provider == "heartbeat" {
		return "/run/resource-agents"
	}
	return ""
}

// Call is one run of an agent.
type Call struct {
	Action  Action
	Timeout time.Duration
	// Every is zero unless the call recurs. By that an agent knows a probe.
	Every time.Duration
}

// Variables returns the call's own variables, as NAME=value.
func (c Call) Variables() []string {
	const meta = ParamPrefix + "CRM_meta_"
	return []string{
		meta + "name=" + string(c.Action),
		meta + "timeout=" + strconv.FormatInt(c.Timeout.Milliseconds(), 10),
		meta + "interval=" + strconv.FormatInt(c.Every.Milliseconds(), 10),
	}
}

// Code is an agent's exit code.
type Code int

// The codes that the API defines.
const (
	Success Code = iota
	Failed
	BadArguments
	Unimplemented
	NoPermission
	NotInstalled
	NotConfigured
	NotRunning
	Promoted
	FailedPromoted

	Degraded         Code = 190
	DegradedPromoted Code = 191
)

var meanings = map[Code]string{
	Success:          "success",
	Failed:           "error",
	BadArguments:     "parameters invalid on this host",
	Unimplemented:    "not implemented",
	NoPermission:     "no permission",
	NotInstalled:     "not installed",
	NotConfigured:    "parameters invalid",
	NotRunning:       "not running",
	Promoted:         "promoted",
	FailedPromoted:   "failed while promoted",
	Degraded:         "degraded",
	DegradedPromoted: "degraded while promoted",
}

func (c Code) String() string {
	if meaning, known := meanings[c]; known {
		return fmt.Sprintf("code %d (%s)", int(c), meaning)
	}
	return fmt.Sprintf("code %d", int(c))
}

// IsDegraded reports whether a resource works, but may soon fail.
func (c Code) IsDegraded() bool { return c == Degraded || c == DegradedPromoted }

// Running reports whether a monitor action found the resource at work.
func (c Code) Running() bool { return c == Success || c == Promoted || c.IsDegraded() }

// Fault says where a resource that failed with this code might yet work.
func (c Code) Fault() job.Fault {
	switch c {
	case BadArguments, Unimplemented, NoPermission, NotInstalled:
		return job.NotHere
	case NotConfigured:
		return job.Nowhere
	default:
		return job.Soft
	}
}
