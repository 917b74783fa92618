package messaging_test

import (
	"testing"
	"time"

	"coppice/internal/core/decider/messaging"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
)

var h1, h2 = wire.DeciderOn("h1"), wire.DeciderOn("h2")

func pair() (on1, on2 *messaging.Links) {
	clock := steptime.NewClock(0)
	on1, on2 = messaging.New(clock, 1, time.Second), messaging.New(clock, 2, time.Second)
	on1.Connected(0, h2, 2)
	on2.Connected(0, h1, 1)
	return on1, on2
}

func TestLamportTimePassesWhatWasReceivedOrApplied(t *testing.T) {
	on1, on2 := pair()
	on1.SeeLamport(40)
	on1.SeeLamport(30)
	on1.Send(h2, wire.Message{})
	frame := on1.Packets()[0].Frame
	testdecider.Want(t, "sent", frame.Message.Lamport, 41)
	on2.Receive(0, h1, frame)
	on2.Receive(0, h1, frame)
	testdecider.Want(t, "after it and its repeat", on2.NextLamport(), 43)
}

func TestRemovedPeerStillGetsThisStepsMessages(t *testing.T) {
	on1, _ := pair()
	on1.Remove(h2)
	on1.Send(h2, wire.Message{})
	testdecider.Want(t, "packets", len(on1.Packets()), 1)
	testdecider.Want(t, "connected afterwards", on1.IsConnected(h2), false)
	on1.Connected(0, h2, 2)
	on1.Packets()
	testdecider.Want(t, "connected once it is back", on1.IsConnected(h2), true)
}
