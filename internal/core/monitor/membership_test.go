package monitor

import (
	"fmt"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/wire"
)

func newTestMembership(t *testing.T, flagDeciders ...apptree.HostName) *membership {
	file := parseTestDefinition(t)
	return newMembership(Config{Self: "h1", File: file, Deciders: flagDeciders}, storeContents{def: file}, newTestStore(), &outbox{})
}

func TestSentDecidersWinOverTheFlagsAndThoseOverTheFile(t *testing.T) {
	want(t, "by the file", fmt.Sprint(newTestMembership(t).deciders()), "[h2]")
	m := newTestMembership(t, "h3")
	want(t, "by the flags", fmt.Sprint(m.deciders()), "[h3]")
	set := &wire.DeciderSet{SeatedAt: 4, Endpoints: map[apptree.HostName]string{"h5": "h5:1", "h4": "h4:1"}}
	want(t, "news", m.takeDeciders(set), true)
	want(t, "as sent", fmt.Sprint(m.deciders(), m.endpoints()), "[h4 h5] map[h4:h4:1 h5:h5:1]")
	want(t, "written at once", m.store.nextWrite(0)[stateKey] != nil, true)
	want(t, "news again", m.takeDeciders(set), false)
}

func TestOnlyWholeGoalsWithAReadableDefinitionJoinACluster(t *testing.T) {
	m := newTestMembership(t)
	want(t, "changes", m.takeDefinition(wire.Goals{Cluster: "a"}), false)
	want(t, "unreadable", m.takeDefinition(wire.Goals{Cluster: "a", Whole: true, Source: "future = 1"}), false)
	want(t, "foreign before joining", m.isForeign("b"), false)
	want(t, "whole", m.takeDefinition(wire.Goals{Cluster: "a", Whole: true, DefinedAt: 3}), true)
	want(t, "foreign", [2]bool{m.isForeign("a"), m.isForeign("b")}, [2]bool{false, true})
	want(t, "has it", [2]bool{m.hasDefinitionOf(wire.Goals{DefinedAt: 3}), m.hasDefinitionOf(wire.Goals{DefinedAt: 4})}, [2]bool{true, false})
}

func TestForgettingTheClusterKeepsOnlyTheCountOfRuns(t *testing.T) {
	m := newTestMembership(t)
	m.beginRun(5)
	m.takeDefinition(wire.Goals{Cluster: "a", Whole: true, Source: parseTestDefinition(t, `["h2"]`, `["h3"]`).Source})
	want(t, "the file names no decider", m.fileNamesNoDecider(), true)
	m.forgetCluster()
	want(t, "afterwards", fmt.Sprint(m.run(), m.hasJoined(), m.deciders(), m.definition() == m.file), "5 false [h2] true")
}
