package api

import "coppice/apptree"

// The requests whose answers may hold secrets.
const (
	// OpConfig returns the definition in force, to operators only.
	OpConfig Op = "config"
	// OpLogs returns a piece of a process's output, to all but viewers.
	OpLogs Op = "logs"
	// OpPlaces returns the hosts on which each process under Name may have output.
	OpPlaces Op = "places"
)

// Unreachable says that this daemon does not reach the host; another might.
const Unreachable Failure = "unreachable"

// Config is the definition in force.
type Config struct {
	Source string `json:"source"`
	Digest string `json:"digest"`
	// Deciders are the cluster's actual deciders. They differ from those that Source
	// lists after a rescue, or after an apply that was given up halfway.
	Deciders []apptree.HostName `json:"deciders"`
}

// LogQuery asks for what a process has printed on one host.
type LogQuery struct {
	Name apptree.Name     `json:"name"`
	Host apptree.HostName `json:"host"`
	// Cursor continues after the LogPiece that returned it. Without a cursor, the
	// piece begins Lines lines before the end, or at the very start if Lines is
	// negative.
	Cursor string `json:"cursor,omitempty"`
	Lines  int    `json:"lines,omitempty"`
}

// LogPiece answers a LogQuery.
type LogPiece struct {
	Data   []byte `json:"data,omitempty"`
	Cursor string `json:"cursor"`
	// More says that the end may not have been reached.
	More bool `json:"more,omitempty"`
}

// Places maps processes to the hosts that may run them.
type Places map[apptree.Name][]apptree.HostName
