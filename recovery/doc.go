// Package recovery is Coppice's planner: from a definition and the entries of the
// log it works out what must stop and start, where, and in which order.
//
// The same entries give the same state, goals and events everywhere, so any decider
// can finish a recovery that another began. For that the planner does no I/O, reads
// no clock, and never lets the order of a map show.
//
// Each decider feeds one planner. `coppice plan` runs a copy to predict what a fault
// or a command would lead to.
//
// # Where to start
//
// Make a [Planner] with [New], and give each [Entry] to [Planner.Apply]. Carry out each
// [Goal] of the [Result], and report what became of it as an [Observation] in a later
// entry. When [Planner.Deadline] comes, apply an entry even if nothing has happened.
// [Planner.Describe] says how everything is doing, and [Planner.State] and [Restore]
// save and load a planner. Most other names are the fields of those types.
//
// # Compatibility
//
// An [Entry] and a [State] are stored as CBOR, and read by later releases. So the
// keys of their fields and the values of all constants are fixed for good.
// Later releases may add fields and constants: write literals with keys, and
// give a switch a default. The words of a reason or refusal are for people, and
// may change.
package recovery
