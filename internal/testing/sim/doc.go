// Package sim tests Coppice's promises under faults. It is a second shell around
// the cores: it runs the production logic of deciders, monitors, guards, links,
// leases and planner on a virtual clock, network, disk and process table, and
// checks the promises at every step.
//
// Its invariant is that a seed decides everything, so a run can be replayed exactly.
//
// Only its own tests call it; test/mutate runs those.
//
// The engine keeps the time. The world holds the machines and the network, on
// which the faults and the operator act. A run is a storm of random faults, a
// gentle run whose faults must restart nothing, or a trial of one fault with an
// exact outcome. The oracle shows all that happens to the checkers, each of which
// has one promise and a file check_*.go.
package sim
