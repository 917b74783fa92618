// Package apptree reads and checks a Coppice definition: the hosts, the
// processes, and the tree of applications with its two relations, R-st
// (members) and R-rec (critical).
//
// The same text gives the same Definition on every host, since the package does no
// I/O. The text is what a cluster stores: what one release accepts, every later one
// accepts with the same meaning and Digest.
//
// The `coppice` command parses a user's file with it, and the planner and the monitors
// parse the text that the cluster has stored.
//
// # Where to start
//
// [Parse] returns a [Definition], or [Errors] with every fault of the file. Walk the
// tree through the [Node] values in Definition.Roots or Definition.Nodes; each holds a
// [Process] or an [App]. Most other names are the types of their fields.
//
// Later releases may add fields and constants, so write literals with keys, and
// give a switch a default.
package apptree
