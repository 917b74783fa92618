package api

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// The requests behind the live page, the metrics and the alerts. Only deciders serve
// them.
const (
	OpOverview Op = "overview"
	// OpAlerts is how deciders learn which alerts another has sent.
	OpAlerts Op = "alerts"
)

// Overview is all that the live page and the metrics show, taken at one moment.
type Overview struct {
	Status  *Status `json:"status"`
	History History `json:"history"`
	// Events are the newest, oldest first.
	Events []Event     `json:"events"`
	Alerts AlertCounts `json:"alerts"`
}

// History is the newest part of the history matrix.
type History struct {
	// Base holds the states before the first of Vectors. A missing one is unknown.
	Base    map[apptree.Name]aggregate.State `json:"base"`
	Vectors []Vector                         `json:"vectors"`
}

// Vector is one row of the history matrix, given as its difference from the row
// before.
type Vector struct {
	Index uint64 `json:"index"`
	// Time is absent once the events of that entry are no longer kept.
	Time    time.Time                        `json:"time,omitzero"`
	Changes map[apptree.Name]aggregate.State `json:"changes"`
}

// AlertCounts is what one decider has done with alerts since it started.
type AlertCounts struct {
	Sent     uint64 `json:"sent"`
	Failures uint64 `json:"failures"`
	Dropped  uint64 `json:"dropped"`
	Waiting  int    `json:"waiting"`
}

// DestinationID is a hash of an [[alert]] table.
type DestinationID string

// AlertProgress is how far a decider has come with each destination.
type AlertProgress map[DestinationID]Delivery

// Delivery is one decider's progress with one destination, in sequence numbers of
// events. The decider knows of the alerts for events after From and up to Seen. Of
// those, the ones up to Done need no more sending.
type Delivery struct {
	From    uint64 `json:"from"`
	Done    uint64 `json:"done"`
	Seen    uint64 `json:"seen"`
	Sending bool   `json:"sending"`
	Failing bool   `json:"failing"`
}
