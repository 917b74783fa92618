// Package leasing is a decider's part in the hosts' leases: it grants them, calls
// them over, and has hosts fenced. Package lease has the arithmetic.
//
// A decider says that a lease is over only when nothing can still run on its
// grants, and when it would grant no more even after a restart.
//
// The Decider passes on the monitors' requests, updates each type once a Step, and
// puts the announcements into its view. Package proposal takes the events for the log.
//
//	Grants      which renewals are granted, and until when the grants last
//	Expiry      when a lease is revoked, and when it is over
//	FenceCalls  when this decider runs a host's fence agent
//	Settling    when no grant made under an earlier set of deciders can still count
package leasing
