// Package transport carries frames between daemons, and commands to deciders,
// over mutual TLS.
//
// A Mesh keeps at most one connection to each peer, and dials again when that
// breaks. Its events for one peer always come as Connected, any number of Received,
// Disconnected, and so on. Frames that are lost with a connection stay lost:
// package link sends them again. Every queue and table has a bound.
//
// The daemons each run one Mesh. Package client uses DialClient, and package rpc
// the framing.
//
// A Mesh wires these parts together:
//
//   - acceptor takes incoming connections, and sorts them into daemons and commands.
//     pendingHandshakes and commandSlots bound what it holds.
//   - dialers keeps one dialer for each decider, and addressBook their DNS names.
//   - links greets a daemon's connection, whichever end dialled it, and runs it.
//   - peerTable decides which connection to a peer is the current one.
//   - refusals logs refused connections, at a bounded rate.
package transport
