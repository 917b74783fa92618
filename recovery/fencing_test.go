package recovery_test

import (
	"fmt"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

func TestAnySignOfLifeGivesAHostTimeToStop(t *testing.T) {
	for name, s := range map[string]*script{
		"its monitor":              played(t, movableDB+h1Agent, h1Stuck+"; decider-lost h1; expire h1"),
		"its decider":              played(t, movableDB+h1Agent, h1Dead+"; decider-up h1"),
		"its decider, unvoting":    played(t, movableDB+h1Agent, h1Dead).seesDecider("h1", aggregate.Untrusted),
		"beside a slow one's stop": played(t, movableDB+h1Agent+"process.slow = { command = 'slow', stop_timeout = '1h', hosts = ['h2', 'h1'] }", h1Stuck+"; expire h1"),
	} {
		if s.takes(recovery.CallFence) || !s.then("elapse 1m").takes(recovery.CallFence) {
			t.Errorf("heard through %s, it does not get just the stop_timeout of what it runs", name)
		}
	}
}

func TestOnlyDecidersThatVoteMakeUpForAFencedOne(t *testing.T) {
	for state, fenced := range map[aggregate.State]bool{aggregate.Up: true, aggregate.Crashed: false, aggregate.Untrusted: false} {
		s := played(t, movableDB+h1Agent, h1Stuck+"; expire h1; elapse 1m").seesDecider("w", state)
		if s.takes(recovery.CallFence) != fenced {
			t.Errorf("with decider w %s, calling the agent of h1 should be %t", state, fenced)
		}
	}
}

// `coppice up` runs deciders that are no hosts of the definition.
func TestDecidersWithoutAHostCountTowardsTheQuorum(t *testing.T) {
	s := played(t, movableDB+h1Agent, allUp)
	var founders []recovery.Founder
	for _, name := range []apptree.HostName{"h1", "second", "third"} {
		founders = append(founders, recovery.Founder{Name: name, Store: "store"})
	}
	s.planner = recovery.New(s.planner.Definition(), founders)
	if !s.then("decider-up second third; " + h1Stuck + "; expire h1; elapse 1m").takes(recovery.CallFence) {
		t.Error(s.planner.HostReason("h1"))
	}
}

func TestHostIsOffFromItsFenceUntilItsDeciderVotes(t *testing.T) {
	s := played(t, movableDB+h1Agent, h1Dead+"; call-fence h1; fence-ok h1")
	for _, state := range []aggregate.State{aggregate.Untrusted, aggregate.Crashed, aggregate.Up} {
		if off := s.seesDecider("h1", state).h1().Off; off != (state != aggregate.Up) {
			t.Errorf("with its decider %s, being off is %t", state, off)
		}
	}
}

func TestPowerIsCutOnlyForAProcessThatGainsByIt(t *testing.T) {
	const other = "process.other = { command = 'other', hosts = ['h1', 'w'] }\n"
	changed := played(t, movableDB+h1Agent, allUp+"; hold db")
	changed.do("apply", nil, allDecide+h1Agent+"process.db = { command = 'new', hosts = ['h1', 'h2'] }")
	wantAll(t, map[string]bool{
		"one that could move does":         played(t, movableDB+other+h1Agent, h1Dead+"; host lost h2").takes(recovery.CallFence),
		"one that is paused does not":      !played(t, movableDB+other+h1Agent, h1Dead+"; host lost h2; pause other").takes(recovery.CallFence),
		"one that an apply waits for does": changed.then("decider-lost h1; host lost h1 h2; revoke h1; expire h1").takes(recovery.CallFence),
	})
}

func TestReprieveIsOnlyForMovableResourcesUnderAWatchdog(t *testing.T) {
	const h2Agent = "host.h2.fence.agent = 'fence_dummy'\n"
	for place, reprieved := range map[string]bool{"hosts = ['h1', 'h2']": true, "hosts = ['h2', 'h1']": false, "host = 'h1'": false} {
		s := played(t, fmt.Sprintf(slowResource, place)+h1Watchdog+h2Agent, allUp)
		if reprieve := s.goals["fs"].Reprieve; (reprieve > 0) != reprieved {
			t.Errorf("with %s its reprieve is %s", place, reprieve)
		}
	}
}

// A decider of the first release replays the same entries, and must come to the same state.
func TestFirstRulesKnowNoPatienceAndNoReprieve(t *testing.T) {
	resource := fmt.Sprintf(slowResource, "hosts = ['h1', 'h2']") + h1Watchdog + "host.h2.watchdog = '/dev/watchdog'\n"
	s := played(t, movableDB+h1Agent, h1UnderOld)
	wantAll(t, map[string]bool{
		"the agent is called at once": s.takes(recovery.CallFence) && s.h1().StopBy == 0,
		"an apply grants no reprieve": played(t, resource, "host up h1 h2").redefined(resource + "# anew").planner.State().Processes["fs"].Reprieve == 0,
	})
	wantAll(t, map[string]bool{"the power is not recorded": !s.then("call-fence h1; fence-ok h1").h1().Off})
}
