// Package daemon runs a monitor or a decider as a program. It is the shell around
// their cores: it owns their sockets, store, processes and clock, and decides nothing.
//
// Its invariant is that one goroutine, the loop, alone touches the core, and that
// nothing which may hang (a disk, a name server, a child) runs there. Other
// goroutines reach the core through coreLoop.call.
//
// The daemons' main functions call Main, and the coppice command calls Rescue and
// ReadDefinition.
//
// Files named monitor*.go and decider*.go serve that daemon. The others serve both,
// and shell.go puts them together.
package daemon
