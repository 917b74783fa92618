// Package monitor is the logic of a monitor: it reports what happens on its
// host, makes the host match its goals, and holds the host's lease. It decides
// nothing, and restarts nothing by itself.
//
// Its invariant is that each incarnation of a process starts at most once, on a
// goal from the deciders, and that one which needs a lease runs only while the
// host holds that lease.
//
// The monitor's daemon and the simulator call it. It does no I/O and reads no
// clock: tell it what happened, then call Step and carry out the Effects; call
// Step again at the Deadline.
//
// # Parts
//
// Monitor only passes inputs to its parts, and fixes the order in which they
// act. The comment on each part's type gives its invariant. A part uses only
// parts that stand above it in this list.
//
//	store           what is durable, and what is on its way to the disk
//	membership      the cluster, the definition in force and the deciders
//	report          what the deciders are told
//	deciderLinks    the links to the deciders
//	goalSet         the goals in force
//	copyTable       the one local copy of each process
//	timers          each copy's deadline
//	fitness         what keeps processes from working on this host
//	hostLease       the lease, and the epochs that were given up
//	guardState      what the guard has been told, and has confirmed
//	departure       the wish to stop everything on this host
//	voter           this host's vote on a new definition
//	checks          the verdicts on the checks that this host makes
//	lifecycle       each step of a copy, from its fork until it is gone
//	reverseStopper  stops that no decider has ordered
//	leaseEnforcer   the end of copies that have no lease
//	starter         the conditions for a fork and for an exec
//	reconciler      what a goal asks of a copy
//	leftovers       processes of earlier runs that the store does not list
package monitor
