package recovery

import "testing"

func TestCommandActsOnceAndARefusedOneNotAtAll(t *testing.T) {
	f := newFixture(t, shop)
	for _, command := range []Command{
		{ID: "1", Verb: Stop, Name: "db"},
		{ID: "2", Verb: Start, Name: "db"},
		{ID: "1", Verb: Stop, Name: "db"},
		{ID: "3", Verb: Pause, Name: "web"},
		{ID: "4", Verb: Stop, Name: "shop"},
	} {
		f.commands.take(command)
	}
	equal(t, "db is stopped", f.process("db").Held, false)
	equal(t, "receipts", len(f.state.Receipts), 4)
	contains(t, f.state.Receipts[3].Refusal, "web is paused")
}

func TestRestartLeavesAStoppedMemberStoppedUnlessAllAre(t *testing.T) {
	f := newFixture(t, shop)
	f.nodeCommands.stop(f.node("web"))
	f.nodeCommands.restart(f.node("shop"))
	equal(t, "web is stopped", f.process("web").Held, true)
	f.nodeCommands.stop(f.node("db"))
	f.nodeCommands.restart(f.node("shop"))
	equal(t, "either is stopped", f.process("db").Held || f.process("web").Held, false)
}

func TestHostCommandsRefuseWhatWouldCauseAnOutageOrASecondCopy(t *testing.T) {
	f := newFixture(t, shop)
	f.run("h1", "db")
	f.records.host("h2").Drained = true
	_, err := f.hostCommands.consider(Command{Verb: Drain, Host: "h1"})
	refused(t, err, "would leave db stopped")
	_, err = f.hostCommands.consider(Command{Verb: ConfirmOff, Host: "h1"})
	refused(t, err, "its monitor is heard")
}
