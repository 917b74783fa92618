// Package proposal turns what a decider knows into entries for the log.
//
// An entry holds only what the log lacks. While it lacks nothing, nothing is
// proposed and so nothing is written. Under every strategy, a proposal counts only
// once FS-Cons has decided it (mend 10).
//
// The Decider calls Propose once a Step.
//
//	Proposer      whether to propose now
//	Turn          whose turn it is, under DST1, DST2 and DST3
//	Drafter       what the entry holds, from the sources below and the other parts
//	Vectors       DST3's exchange and merging of vectors
//	Ballot        the outcome of the vote on a new definition
//	MemberChange  when one decider may be added or removed
package proposal
