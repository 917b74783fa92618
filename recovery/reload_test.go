package recovery

import (
	"strings"
	"testing"
)

func TestReloadKeysNeedTheirRulesAndNoRestart(t *testing.T) {
	plain := parse(t, `process.p = { command = "x" }`)
	for _, key := range []string{`reload_signal = "sighup"`, `reload_command = "y"`} {
		def := parse(t, `process.p = { command = "x", `+key+` }`)
		equal(t, key, RulesFor(def), ServiceRules)
		equal(t, key+" keeps the digest", def.Digest() == plain.Digest(), false)
		equal(t, key+" needs no restart", def.Processes["p"].RunsLike(plain.Processes["p"]), true)
	}
}

func TestReloadAndSignalAreOnlyRecorded(t *testing.T) {
	f := newFixture(t, shop)
	refusal := func(command Command) string {
		f.commands.take(command)
		receipt, _ := f.Receipt(command.ID)
		return receipt.Refusal
	}
	equal(t, "nothing runs", strings.Contains(refusal(Command{ID: "1", Verb: Reload, Name: "shop"}), "not running"), true)
	f.run("h1", "db")
	equal(t, "one member runs", refusal(Command{ID: "2", Verb: Signal, Name: "shop", Signal: "USR1"}), "")
	equal(t, "the event", f.events.newest().Reason, "signal shop USR1")
	equal(t, "recoveries", len(f.state.Recoveries), 0)
	f.state.Rules = SickHostRules
	equal(t, "under older rules", strings.Contains(refusal(Command{ID: "3", Verb: Reload, Name: "db"}), "does not know"), true)
}
