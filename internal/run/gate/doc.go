// Package gate starts a process in two steps, so that its identity can be
// recorded before any of the user's code runs.
//
// A gate is a child that runs this same binary and waits. It runs the user's
// command only when its parent has sent a complete [Plan], and it exits if the
// parent dies first. So a crash never leaves a command running of which there is
// no record. The exec keeps the pid and start time, so the record stays true.
//
// The drivers start jobs and helper commands through it:
//
//  1. [Start] forks the gate, connected to its parent by a socket pair.
//  2. The caller stores the gate's identity.
//  3. [Gate.Release] sends the plan. The gate sets its user, limits and folder,
//     and does the exec, or replies with the reason why it cannot.
//
// A gate that is to run Coppice's own code instead gets an empty plan; see [Staying].
//
// For a [Plan] with a Terminal, the gate first starts this binary once more, as the relay
// that copies from the terminal to the gate's output.
//
// The child's side runs in this package's init. Keep the imports few: every
// package that they pull in is initialised first, at each start of each process.
package gate
