package decider

import (
	"errors"
	"testing"
	"time"

	"coppice/recovery"
)

// askingToFence returns a decider that has just asked to run the agent of h1, and its request.
func askingToFence(t *testing.T) (*harness, recovery.LeaseEvent) {
	h := newHarness(t)
	h.decideLease(onH1(recovery.Revoke))
	want(t, "asks before the lease is over", h.announces(recovery.CallFence), false)
	h.decideLease(onH1(recovery.Expire))
	want(t, "who asks", h.announced(recovery.CallFence).By, "h2")
	return h, h.announced(recovery.CallFence)
}

func TestAgentRunsOnceAndItsResultIsToldUntilTheLogHasIt(t *testing.T) {
	for result, err := range map[recovery.LeaseStep]error{recovery.FenceSucceeded: nil, recovery.FenceFailed: errors.New("no answer")} {
		h, request := askingToFence(t)
		h.run(recovery.FenceSlack / 4)
		want(t, "runs before the log allows it", len(h.agentRuns), 0)
		h.decideLease(request)
		h.run(recovery.FenceSlack / 4)
		want(t, "runs", len(h.agentRuns), 1)
		want(t, "announcements while it runs", len(h.broadcast.LastView().Leases), 0)

		h.Fenced(h.now, FenceOrder{Host: "h1", Call: request.Call + 1}, nil)
		h.Fenced(h.now, FenceOrder{Host: "h3", Call: request.Call}, nil)
		h.step()
		want(t, "announcements after other calls' results", len(h.broadcast.LastView().Leases), 0)

		h.Fenced(h.now, h.agentRuns[0], err)
		h.run(time.Second)
		told := h.announced(result)
		want(t, "call of the result", told.Call, request.Call)
		want(t, "reason is the agent's", told.Reason == "no answer", err != nil)
		h.decideLease(told)
		want(t, "announcements once the log has the result", len(h.broadcast.LastView().Leases), 0)
		want(t, "runs in all", len(h.agentRuns), 1)
	}
}

func TestCallThatTheDeciderNoLongerWantsFailsWithoutARun(t *testing.T) {
	for name, meanwhile := range map[string]func(*harness){
		"asked again":         func(h *harness) { h.run(recovery.FenceSlack) },
		"held up":             func(h *harness) { h.now += recovery.FenceSlack; h.advance(h.now) },
		"restarted":           func(h *harness) { h.boot() },
		"restarted and asked": func(h *harness) { h.boot(); h.run(5 * time.Second) },
	} {
		h, request := askingToFence(t)
		meanwhile(h)
		h.decideLease(request)
		h.run(time.Second)
		want(t, name+": runs", len(h.agentRuns), 0)
		want(t, name+": call that has failed", h.announced(recovery.FenceFailed).Call, request.Call)
	}
}

func TestRequestThatHasGrownOldIsMadeAnew(t *testing.T) {
	h, _ := askingToFence(t)
	h.run(recovery.FenceSlack)
	h.decideLease(h.announced(recovery.CallFence))
	want(t, "runs", len(h.agentRuns), 1)
}

func TestAnotherDecidersCallIsLeftToIt(t *testing.T) {
	h, request := askingToFence(t)
	request.By = "h3"
	h.decideLease(request)
	want(t, "runs and announcements", len(h.agentRuns)+len(h.broadcast.LastView().Leases), 0)
}

func TestDecidersThatAreUpTakeTurnsAfterAFailure(t *testing.T) {
	h, request := askingToFence(t)
	h.decideLease(request)
	h.Fenced(h.now, h.agentRuns[0], errors.New("no answer"))
	h.step()
	h.decideLease(h.announced(recovery.FenceFailed))
	h.decide(recovery.Entry{Time: time.Minute})
	want(t, "asks in the turn of h3", h.announces(recovery.CallFence), false)
	h.fallSilent("h3")
	h.decideLease(h.announced(recovery.CallFence))
	want(t, "runs without h3", len(h.agentRuns), 2)
}

func TestHostsGetTimeToReturnAfterTheQuorumHas(t *testing.T) {
	h, _ := askingToFence(t)
	h3 := h.others["h3"]
	h.fallSilent("h1", "h3")
	h.run(time.Minute)
	want(t, "asks without a quorum", h.announces(recovery.CallFence), false)
	h.others["h3"] = h3
	h.run(2*testLease.Silence() - 1)
	want(t, "asks just before", h.announces(recovery.CallFence), false)
	h.run(1)
	want(t, "asks then", h.announces(recovery.CallFence), true)
}

func TestOperatorsFenceWaitsForNobodyToReturn(t *testing.T) {
	h, _ := askingToFence(t)
	h.boot()
	h.step()
	h.decide(recovery.Entry{Commands: []recovery.Command{{ID: "1", Verb: recovery.Fence, Host: "h1"}}})
	want(t, "asks", h.announces(recovery.CallFence), true)
}

func TestCallWhoseAgentIsTakenAwayFailsWithoutARun(t *testing.T) {
	h, request := askingToFence(t)
	h.decide(recovery.Entry{Leases: []recovery.LeaseEvent{request}, Commands: applying(`, fence = { agent = "fence_dummy" }`, "")})
	want(t, "agent", h.Definition().Hosts["h1"].Fence, nil)
	want(t, "runs", len(h.agentRuns), 0)
	want(t, "call that has failed", h.announced(recovery.FenceFailed).Call, request.Call)
}

func TestResultOfACallThatWasGivenUpDoesNotAnswerTheNext(t *testing.T) {
	h, request := askingToFence(t)
	h.decideLease(request)
	h.Fenced(h.now, h.agentRuns[0], nil)
	request.Call++
	h.learn(recovery.Entry{Time: time.Hour})
	h.learn(recovery.Entry{Time: 2 * time.Hour})
	h.decideLease(request)
	want(t, "call that has failed", h.announced(recovery.FenceFailed).Call, request.Call)
}

func TestCallIsRememberedPastAReadmissionOnlyWhileItsAgentRuns(t *testing.T) {
	h, request := askingToFence(t)
	h.decideLease(request)
	h.decide(recovery.Entry{Time: time.Hour})
	h.readmitH1()
	h.decide(recovery.Entry{Time: 2 * time.Hour})
	want(t, "unsettled hosts", len(h.Planner().Unsettled()), 0)
	h.Fenced(h.now, h.agentRuns[0], nil)
	_, remembered := h.fences.Announcement("h1")
	want(t, "remembered while it ran", remembered, true)
	h.step()
	_, remembered = h.fences.Announcement("h1")
	want(t, "remembered afterwards", remembered, false)
}
