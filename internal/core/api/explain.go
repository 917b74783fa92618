package api

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

// The requests that explain. None of them changes anything.
const (
	OpWhy  Op = "why"
	OpPlan Op = "plan"
	// OpPlanFile is OpPlan with a Source. It is for operators only, since a viewer
	// could learn from its answers whether a guess at a secret is right.
	OpPlanFile Op = "plan-file"
)

// Supposition is what a plan assumes will happen: first the new definition in
// Source, if there is one, and then all the crashes and losses at once.
type Supposition struct {
	Source string             `json:"source,omitempty"`
	Crash  []apptree.Name     `json:"crash,omitempty"`
	Lose   []apptree.HostName `json:"lose,omitempty"`
}

// Plan is what the cluster would do.
type Plan struct {
	Cluster string `json:"cluster"`
	// Live says that the plan starts from a running cluster's state at log entry
	// Index, and not from a file alone.
	Live  bool   `json:"live"`
	Index uint64 `json:"index"`
	// Quorum says that the decider that made a live plan has one.
	Quorum bool `json:"quorum"`
	// Refusal is why the new definition would not be applied.
	Refusal string `json:"refusal"`
	Steps   []Step `json:"steps"`
	// Blocked holds the processes that would not be as wanted after the last step.
	Blocked   []SubjectState `json:"left_blocked"`
	Untouched []apptree.Name `json:"untouched"`
	// Notes state the plan's assumptions and caveats.
	Notes []string `json:"notes"`
}

// Action is what a step does.
type Action string

// The actions.
const (
	ActStop          Action = "stop"
	ActStart         Action = "start"
	ActWait          Action = "wait"
	ActRevoke        Action = "revoke"
	ActFence         Action = "fence"
	ActVote          Action = "vote"
	ActAddDecider    Action = "add-decider"
	ActRemoveDecider Action = "remove-decider"
	// ActSwitch puts the new definition in force.
	ActSwitch Action = "switch"
)

// Step is one step of a plan. Steps are numbered from 1.
type Step struct {
	Number int `json:"number"`
	// Stage is the same for steps that would run in parallel, if all steps took
	// equally long.
	Stage int `json:"stage"`
	// After is the number of the step whose end lets this one begin, or zero.
	After  int              `json:"after_step,omitempty"`
	Action Action           `json:"action"`
	Name   apptree.Name     `json:"name,omitempty"`
	Host   apptree.HostName `json:"host,omitempty"`
	// From is the host that a process leaves.
	From apptree.HostName `json:"previous_host,omitempty"`
	// Contested says that Host is a guess: processes that must be kept apart are
	// placed together, and the first to start chooses first.
	Contested bool   `json:"contested"`
	Reason    string `json:"reason"`
}

// SubjectState is the state of an application, a process or a host.
type SubjectState struct {
	Kind   recovery.Subject `json:"kind"`
	Name   string           `json:"name"`
	State  aggregate.State  `json:"state"`
	Host   apptree.HostName `json:"host,omitempty"`
	Since  time.Time        `json:"since,omitzero"`
	Reason string           `json:"reason"`
}

// Why explains the state of an application, a process or a host.
type Why struct {
	SubjectState
	// Quorum says that the decider that answers has one.
	Quorum bool `json:"quorum"`
	// Story runs from the first evidence to the present.
	Story []Sentence `json:"story"`
	// Waits is the chain of what the subject waits for now: first what it waits for
	// directly, then what that waits for, and so on.
	Waits []Wait `json:"waits"`
	// RootCause is the story of the last item of Waits, unless Story covers it.
	RootCause []Sentence `json:"root_cause"`
	// Advice is what an operator can do.
	Advice   []string `json:"advice"`
	Warnings []string `json:"warnings"`
}

// Sentence is one sentence of a story. One without a time explains the sentence
// before it.
type Sentence struct {
	Time time.Time `json:"time,omitzero"`
	// Seq identifies the event that the sentence describes, if there is one.
	Seq  uint64 `json:"seq,omitempty"`
	Text string `json:"text"`
}

// Wait is something that is waited for.
type Wait struct {
	SubjectState
	// Because says who waits for it, and by which rule.
	Because string `json:"because"`
}
