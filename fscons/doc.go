// Package fscons is a replicated log built on FS-Cons, the consensus with
// forced shutdown of Martin Zinner's dissertation (Lübeck, 2005, chapter 7).
//
// Members never disagree on an entry, however messages are lost, repeated or
// reordered and whoever is suspected, as long as stores keep what they called durable.
//
// Coppice's deciders agree on their log with it, and vote with it on a new definition.
//
// # Where to start
//
// Make a [Log] with [NewLog] from a [Config] and what was [Saved]. Call [Log.Propose]
// and [Log.Receive], and carry out each [Output]. The first example does all that.
//
// # The algorithm
//
// Each entry is decided by one instance of consensus. An instance runs in
// rounds, whose coordinator rotates:
//
//  1. Each member sends the coordinator its estimate, with the round in which
//     it adopted it (ts).
//  2. With a majority of estimates the coordinator proposes one of the highest
//     ts. If all have answered or are suspected short of that, it proposes NULL.
//  3. Each member adopts and acks a real proposal, or nacks a coordinator that
//     it suspects.
//  4. With a majority of acks the coordinator broadcasts the decision.
//     Otherwise the round has failed, and the coordinator shuts itself down: at
//     once (FS-Cons-1), after tolerating some failures (FS-Cons-2), or never
//     (FS-Cons-3).
//
// The phases are in round.go, forced shutdown and re-admission in shutdown.go,
// and the spreading of decisions in broadcast.go and catchup.go.
//
// An instance's first round skips phase 1 and belongs to the proposer of the
// previous value. So an entry normally costs one round trip and one write at
// each member. An idle log sends and stores nothing.
//
// # Driving a log
//
// A [Log] does no I/O and reads no clock. Tell it what happened, with the time
// on a monotonic clock, then carry out its [Output], and call [Log.Tick] at its
// [Log.Deadline].
//
// Agreement holds whatever the network does. Progress needs a majority that runs,
// suspicions that are right in the end, and links that deliver in order between
// calls of [Log.Reconnected].
//
// # Encoding
//
// The caller encodes what is sent and stored, in any way that keeps every exported
// field. The types carry integer CBOR keys, and a key never changes its meaning.
// The caller also limits a message's size: a snapshot is sent in one piece.
//
// # Atomic commit
//
// A [Commit] is FS-NB-AC from the same chapter: participants vote on a change,
// and a log picks one outcome for all of them.
package fscons
