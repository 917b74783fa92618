package decider

import (
	"errors"
	"testing"
	"time"

	"coppice/recovery"
)

// askingToFence returns a decider that has just asked to run the agent of h1, and its request.
func askingToFence(t *testing.T) (*rig, recovery.LeaseEvent) {
	r := newRig(t)
	r.decideLease(onH1(recovery.Revoke))
	want(t, "asks before the lease is over", r.announces(recovery.CallFence), false)
	r.decideLease(onH1(recovery.Expire))
	want(t, "who asks", r.announced(recovery.CallFence).By, "h2")
	return r, r.announced(recovery.CallFence)
}

func TestAgentRunsOnceAndItsResultIsToldUntilTheLogHasIt(t *testing.T) {
	for result, err := range map[recovery.LeaseStep]error{recovery.FenceSucceeded: nil, recovery.FenceFailed: errors.New("no answer")} {
		r, request := askingToFence(t)
		r.run(recovery.FenceSlack / 4)
		want(t, "runs before the log allows it", len(r.fences), 0)
		r.decideLease(request)
		r.run(recovery.FenceSlack / 4)
		want(t, "runs", len(r.fences), 1)
		want(t, "announcements while it runs", len(r.told.Leases), 0)

		r.Fenced(r.clock, FenceOrder{Host: "h1", Call: request.Call + 1}, nil)
		r.Fenced(r.clock, FenceOrder{Host: "h3", Call: request.Call}, nil)
		r.step()
		want(t, "announcements after other calls' results", len(r.told.Leases), 0)

		r.Fenced(r.clock, r.fences[0], err)
		r.run(time.Second)
		told := r.announced(result)
		want(t, "call of the result", told.Call, request.Call)
		want(t, "reason is the agent's", told.Reason == "no answer", err != nil)
		r.decideLease(told)
		want(t, "announcements once the log has the result", len(r.told.Leases), 0)
		want(t, "runs in all", len(r.fences), 1)
	}
}

func TestCallThatTheDeciderNoLongerStandsBehindFailsWithoutARun(t *testing.T) {
	for name, meanwhile := range map[string]func(*rig){
		"asked again":         func(r *rig) { r.run(recovery.FenceSlack) },
		"held up":             func(r *rig) { r.clock += recovery.FenceSlack; r.advance(r.clock) },
		"restarted":           func(r *rig) { r.boot() },
		"restarted and asked": func(r *rig) { r.boot(); r.run(5 * time.Second) },
	} {
		r, request := askingToFence(t)
		meanwhile(r)
		r.decideLease(request)
		r.run(time.Second)
		want(t, name+": runs", len(r.fences), 0)
		want(t, name+": call that has failed", r.announced(recovery.FenceFailed).Call, request.Call)
	}
}

func TestRequestThatHasGrownOldIsMadeAnew(t *testing.T) {
	r, _ := askingToFence(t)
	r.run(recovery.FenceSlack)
	r.decideLease(r.announced(recovery.CallFence))
	want(t, "runs", len(r.fences), 1)
}

func TestAnotherDecidersCallIsLeftToIt(t *testing.T) {
	r, request := askingToFence(t)
	request.By = "h3"
	r.decideLease(request)
	want(t, "runs and announcements", len(r.fences)+len(r.told.Leases), 0)
}

func TestDecidersThatAreUpTakeTurnsAfterAFailure(t *testing.T) {
	r, request := askingToFence(t)
	r.decideLease(request)
	r.Fenced(r.clock, r.fences[0], errors.New("no answer"))
	r.step()
	r.decideLease(r.announced(recovery.FenceFailed))
	r.decide(recovery.Entry{Time: time.Minute})
	want(t, "asks in the turn of h3", r.announces(recovery.CallFence), false)
	r.fallSilent("h3")
	r.decideLease(r.announced(recovery.CallFence))
	want(t, "runs without h3", len(r.fences), 2)

	r.fallSilent("h1")
	want(t, "who fences the last decider's own host", r.fencer("h2", &recovery.Host{}), "h2")
}

func TestHostsGetTimeToReturnAfterTheQuorumHas(t *testing.T) {
	r, _ := askingToFence(t)
	h3 := r.others["h3"]
	r.fallSilent("h1", "h3")
	r.run(time.Minute)
	want(t, "asks without a quorum", r.announces(recovery.CallFence), false)
	r.others["h3"] = h3
	r.run(2*rigLease.Silence() - 1)
	want(t, "asks just before", r.announces(recovery.CallFence), false)
	r.run(1)
	want(t, "asks then", r.announces(recovery.CallFence), true)
}

func TestOperatorsFenceWaitsForNobodyToReturn(t *testing.T) {
	r, _ := askingToFence(t)
	r.boot()
	r.step()
	r.decide(recovery.Entry{Commands: []recovery.Command{{ID: "1", Verb: recovery.Fence, Host: "h1"}}})
	want(t, "asks", r.announces(recovery.CallFence), true)
}

func TestCallWhoseAgentIsTakenAwayFailsWithoutARun(t *testing.T) {
	r, request := askingToFence(t)
	r.decide(recovery.Entry{Leases: []recovery.LeaseEvent{request}, Commands: applying(`, fence = { agent = "fence_dummy" }`, "")})
	want(t, "agent", r.Definition().Hosts["h1"].Fence, nil)
	want(t, "runs", len(r.fences), 0)
	want(t, "call that has failed", r.announced(recovery.FenceFailed).Call, request.Call)
}

func TestResultOfACallThatWasGivenUpDoesNotAnswerTheNext(t *testing.T) {
	r, request := askingToFence(t)
	r.decideLease(request)
	r.Fenced(r.clock, r.fences[0], nil)
	request.Call++
	r.learn(recovery.Entry{Time: time.Hour})
	r.learn(recovery.Entry{Time: 2 * time.Hour})
	r.decideLease(request)
	want(t, "call that has failed", r.announced(recovery.FenceFailed).Call, request.Call)
}

func TestCallIsRememberedPastAReadmissionOnlyWhileItsAgentRuns(t *testing.T) {
	r, request := askingToFence(t)
	r.decideLease(request)
	r.decide(recovery.Entry{Time: time.Hour})
	r.readmitH1()
	r.decide(recovery.Entry{Time: 2 * time.Hour})
	want(t, "unsettled hosts", len(r.planner.Unsettled()), 0)
	want(t, "calls while it runs", len(r.calls), 1)
	r.Fenced(r.clock, r.fences[0], nil)
	r.step()
	want(t, "calls afterwards", len(r.calls), 0)
}
