package recovery

import "testing"

func TestDefinitionComesIntoForceOnlyAfterTheVoteAndTheStops(t *testing.T) {
	f := newFixture(t, `process.db = {}`)
	f.run("h1", "db")
	define := Command{ID: "a", Verb: Define, Source: threeHosts + `process.db.command = "new"`}
	f.commands.take(define)
	_, err := f.change.consider(define)
	refused(t, err, "another definition is being applied")
	equal(t, "a step before the vote", f.change.swap(), false)

	f.change.count(Ballot{Index: 1})
	f.change.advance()
	equal(t, "steps while db runs", []bool{f.change.swap(), f.change.swap()}, []bool{true, false})
	equal(t, "db is changing", f.records.changing(f.node("db")), true)

	f.process("db").Stage = Gone
	f.change.swap()
	equal(t, "in force", f.state.Source, define.Source)
	equal(t, "under way", f.change.definition(), nil)
}
