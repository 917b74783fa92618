// Package decider is the logic of a decider: it combines the monitors' reports
// into a vector, agrees on log entries with the other deciders, feeds them to
// the planner, and hands out goals and leases.
//
// It does no I/O and reads no clock, so the same inputs always give the same Effects.
//
// Its two shells are the daemon and the simulator. A shell tells it what happened,
// calls Step and carries out the Effects, and calls Step again at the Deadline.
//
// Decider only passes inputs and changes to its parts, in the right order. Each
// package below keeps its own invariant, and uses only those listed before it.
//
//	steptime   the time of the Step under way
//	agreed     the planner, and the deciders and hosts that the log has
//	store      the keys of the store
//	replica    the log, whose outputs wait until the vote is durable
//	messaging  the links, and Lamport time
//	quorum     which deciders vote; founding and joining
//	hosts      which hosts are up
//	reports    what the monitors say, and what of that the log lacks
//	leasing    grants, expiry and fence calls
//	goals      what each monitor has been sent
//	commands   operators' commands and their answers
//	broadcast  what the other deciders have been sent
//	brief      short lists in messages for operators
//	proposal   what to propose, and whose turn it is
//	status     the answer to `coppice status`
package decider
