// Package quorum works out which deciders vote, and whether they are a majority.
//
// A decider counts only while it is heard, and runs on the store by which the
// log knows it. Such a decider is "admitted". Any other store may have forgotten
// votes that were cast under its name.
//
// The Decider tells it what it hears. The parts that need a majority ask Voters.
//
//	Peers      what each other decider last said, and whether it is still heard
//	Founding   when a new cluster may be founded
//	Self       whether this decider may vote
//	Voters     who votes, by this decider's opinion and by the others'
//	Admission  whose messages reach the log, and who is sent the state to join with
package quorum
