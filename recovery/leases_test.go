package recovery_test

import (
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

// These are parts of a definition for the hosts h1, h2 and w, which are all deciders.
const (
	movableDB    = "process.db = { command = 'db', hosts = ['h1', 'h2'] }\n"
	slowResource = "process.fs = { ocf = 'heartbeat:Dummy', stop_timeout = '1m', %s }\n"
	h1Agent      = "host.h1.fence.agent = 'fence_dummy'\n"
	h1Watchdog   = "host.h1.watchdog = '/dev/watchdog'\n"
	allDecide    = "cluster.deciders = ['h1', 'h2', 'w']\n"
)

// These are commands of a script, after which db runs on h1.
const (
	allUp       = "rules 2; decider-up h1 h2 w; host up h1 h2 w"
	h1Dead      = allUp + "; decider-lost h1; host lost h1; revoke h1; expire h1"
	h1Stuck     = allUp + "; hold db; host lapsed h1"
	h1UnderOld  = "host up h1 h2 w; host lost h1 h2; revoke h1; expire h1"
	h1CallFails = h1Dead + "; call-fence h1; fence-failed h1"
)

// played runs the commands of a script, for a test that then asks the planner.
func played(t *testing.T, definition, commands string) *script {
	s := &script{t: t}
	s.do("define", []string{"h1", "h2", "w"}, allDecide+definition)
	return s.then(commands)
}

func (s *script) then(commands string) *script {
	s.run([]string{"> " + commands})
	return s
}

func (s *script) redefined(definition string) *script {
	s.do("apply", nil, allDecide+definition)
	if s.planner.NextDefinition() != nil || s.planner.Definition().Source != s.source(allDecide+definition) {
		s.t.Fatalf("the new definition is not in force: %q", s.output)
	}
	return s
}

func (s *script) seesDecider(name apptree.HostName, state aggregate.State) *script {
	s.apply(recovery.Entry{Deciders: []recovery.DeciderView{{Name: name, State: state}}})
	return s
}

func (s *script) h1() *recovery.Host { return s.planner.State().Hosts["h1"] }

func (s *script) takes(step recovery.LeaseStep) bool {
	return s.planner.Takes(recovery.LeaseEvent{Step: step, Host: "h1", Epoch: s.h1().Epoch})
}

func wantAll(t *testing.T, claims map[string]bool) {
	t.Helper()
	for claim, holds := range claims {
		if !holds {
			t.Errorf("it is not so that %s", claim)
		}
	}
}

func TestLeaseEventCountsOnlyForItsOwnHostEpochAndCall(t *testing.T) {
	s := played(t, movableDB+h1Agent, h1Dead+"; call-fence h1")
	for event, taken := range map[recovery.LeaseEvent]bool{
		{Step: recovery.FenceSucceeded, Host: "h1", Epoch: 1, By: "h1", Call: 1}:      true,
		{Step: recovery.FenceSucceeded, Host: "removed", Epoch: 1, By: "h1", Call: 1}: false,
		{Step: recovery.FenceSucceeded, Host: "h1", Epoch: 2, By: "h1", Call: 1}:      false,
		{Step: recovery.FenceSucceeded, Host: "h1", Epoch: 1, By: "h2", Call: 1}:      false,
		{Step: recovery.FenceSucceeded, Host: "h1", Epoch: 1, By: "h1", Call: 2}:      false,
		{Step: 99, Host: "h1", Epoch: 1, By: "h1", Call: 1}:                           false,
	} {
		if s.planner.Takes(event) != taken {
			t.Errorf("taking %+v should be %t", event, taken)
		}
	}
}

func TestViewsThatAreNoNewsGiveNoEvent(t *testing.T) {
	s := played(t, movableDB, allUp+"; host leaving h2")
	before := s.planner.State().LastEvent
	s.then("decider-up h1 removed; host leaving h2")
	s.apply(recovery.Entry{Hosts: []recovery.HostView{{Name: "removed", State: aggregate.Up}}})
	wantAll(t, map[string]bool{
		"no event is added":              s.planner.State().LastEvent == before,
		"db runs on while h2 is leaving": s.goals["db"].Run && s.goals["db"].Incarnation == 1,
	})
}

func TestLeaseOfAHostThatSaysACopyStillRunsIsNotOverByTimeAlone(t *testing.T) {
	watched := played(t, movableDB+h1Watchdog, h1Stuck+"; expire h1; elapse 1h")
	wantAll(t, map[string]bool{
		"it does not expire":           !played(t, movableDB, h1Stuck).takes(recovery.Expire),
		"it expires once it is silent": played(t, movableDB, h1Stuck+"; host lost h1").takes(recovery.Expire),
		"it expires once it is clear":  played(t, movableDB, h1Stuck+"; host cleared h1").takes(recovery.Expire),
		"its watchdog is awaited":      watched.h1().Lease == recovery.Expired,
	})
	if watched.then("host lost h1; elapse 11s").h1().Lease != recovery.Fenced {
		t.Error("its silence does not end the wait for its watchdog")
	}
}

func TestHostIsFencedOnlyForWhatWaitsForIt(t *testing.T) {
	idle := played(t, movableDB+h1Agent, allUp+"; stop db; host lapsed h1; expire h1")
	unarmed := played(t, movableDB+h1Agent+h1Watchdog, allUp+"; stop db; fence h1").redefined(movableDB + h1Watchdog).then("expire h1")
	wantAll(t, map[string]bool{
		"a paused process revokes no lease":              !played(t, movableDB, allUp+"; pause db; host lost h1").takes(recovery.Revoke),
		"an idle host keeps its power":                   idle.h1().Lease == recovery.Fenced && !idle.h1().Off,
		"an operator's order goes with the host's agent": unarmed.h1().Lease == recovery.Fenced,
	})
}

func TestHostThatIsOnlyProposedWaitsForItsDefinition(t *testing.T) {
	s := played(t, movableDB, allUp)
	s.do("propose", nil, allDecide+movableDB+"host.h4.address = 'h4'\nprocess.new = { command = 'new', host = 'h4' }")
	host := s.then("host lapsed h4; expire h4").planner.State().Hosts["h4"]
	if host.Lease != recovery.Revoked {
		t.Errorf("its lease is %s", host.Lease)
	}
}

func TestWaitStartsOverWhenAgentAndWatchdogAreExchanged(t *testing.T) {
	for commands, wait := range map[string]time.Duration{h1Dead: 11 * time.Second, h1CallFails: 12 * time.Second} {
		s := played(t, movableDB+h1Agent+h1Watchdog, commands).redefined(movableDB + h1Watchdog)
		if s.elapse(wait - 1); s.h1().Lease != recovery.Expired {
			t.Errorf("after %q the watchdog is not awaited", commands)
		}
		if s.elapse(wait); s.h1().Lease != recovery.Fenced {
			t.Errorf("after %q the watchdog is awaited for too long", commands)
		}
	}
	s := played(t, movableDB+h1Watchdog, h1Dead).redefined(movableDB + h1Agent).then("elapse 1m")
	if !s.takes(recovery.CallFence) {
		t.Errorf("with an agent in place of its watchdog the host is %s, and no call is taken", s.h1().Lease)
	}
}

func TestTakingTheAgentAwayStartsNothingBesideACopyThatIsKnownToRun(t *testing.T) {
	const stuck = h1Stuck + "; expire h1"
	s := played(t, movableDB+h1Agent, stuck).redefined(movableDB).then("elapse 1m")
	watched := played(t, movableDB+h1Agent+h1Watchdog, stuck).redefined(movableDB + h1Watchdog)
	wantAll(t, map[string]bool{
		"it is not fenced while it is heard":       s.h1().Lease == recovery.Expired,
		"no agent is called that it does not have": !s.takes(recovery.CallFence),
		"its lease counts once it has gone silent": s.then("host lost h1; elapse 1s").h1().Lease == recovery.Fenced,
		"the first rules are kept for the entries that they decided": played(t, movableDB+h1Agent, strings.TrimPrefix(stuck, "rules 2; ")).
			redefined(movableDB).h1().Lease == recovery.Fenced,
		"a watchdog is waited for in the agent's place": watched.h1().Due != 0,
	})
}

func TestAHostThatNoneCanReplaceIsFencedOnlyIfAnotherProcessWaitsForThat(t *testing.T) {
	const (
		apps     = h1Agent + movableDB + "process.first = { command = 'first', host = 'w' }\nprocess.other = { command = 'other', hosts = ['h1', 'h2'] }\n"
		before   = apps + "app.shop.members = ['first', 'db']\n"
		bothLost = "; decider-lost h1; host lost h1 h2; revoke h1; expire h1; elapse 1s"
	)
	fenced := func(definition, earlier, later string) bool {
		return played(t, definition, allUp+earlier+bothLost+later+"; elapse 1s").takes(recovery.CallFence)
	}
	changed := played(t, before, allUp+bothLost)
	changed.do("apply", nil, allDecide+strings.Replace(before, "'first', host", "'next', host", 1))
	const behindPinned = apps + "process.far = { command = 'far', host = 'h2' }\napp.shop.members = ['db', 'first', 'far']\n"
	wantAll(t, map[string]bool{
		"a crashed member waits for its restart":    fenced(before, "", "; crash first"),
		"so it does if its own host is silent":      fenced(before, "", "; crash first; host lost w"),
		"an operator's restart waits":               fenced(before, "; hold db; restart shop", ""),
		"a new definition waits":                    changed.takes(recovery.CallFence),
		"a member that was stopped before does not": !fenced(before, "; stop first", ""),
		"nor does one outside the recovery":         !fenced(before+"app.shop.critical = []\n", "", ""),
		"nor a paused one":                          !fenced(before, "; pause first", "; crash first"),
		"nor one on the lost host itself":           !fenced(apps+"app.shop.members = ['other', 'db']\n", "", ""),
		"nor one that is the first to stop":         !fenced(apps+"app.shop.members = ['db', 'first']\n", "; hold first", "; crash first"),
		"nor one that waits for another host":       !fenced(behindPinned, "", "; crash first"),
		"nor one that waits for a paused process":   !fenced(strings.Replace(before, "'other', hosts", "'other', after = ['first'], hosts", 1), "; pause db", "; crash first"),
	})
}

func TestPlacementWaitsOnlyForALeaseThatIsOnItsWay(t *testing.T) {
	for commands, awaited := range map[string]bool{
		"host leaseless h1":                                      true,
		"host leaseless h1; host leaseless h1":                   true,
		"host up h1; host leaseless h1":                          true,
		"host up h1; host cleared h1; gone db":                   true,
		"host leaseless h1; timer; host leaseless h1":            false,
		"host leaseless h1; host lost h1":                        false,
		"host up h1; host lost h1; revoke h1; host leaseless h1": false,
		"host leaseless w":                                       false,
		"host up w; host cleared w":                              false,
	} {
		s := played(t, movableDB, "hold db; "+commands)
		if got := s.h1().LeaseExpected+s.planner.State().Hosts["w"].LeaseExpected != 0; got != awaited {
			t.Errorf("after %q, waiting for a lease is %t", commands, got)
		}
	}
}

func TestHostCountsAsReadmittedUntilItHoldsItsNewLease(t *testing.T) {
	s := played(t, movableDB, allUp+"; host cleared w; host leaseless w")
	w := s.planner.State().Hosts["w"]
	wantAll(t, map[string]bool{"it is re-admitted": w.Epoch == 2 && w.Readmitted})
	s.then("host up w")
	wantAll(t, map[string]bool{"that ends with its lease": !w.Readmitted})
}

func TestHostReasonSaysWhatIsAwaited(t *testing.T) {
	unfit := played(t, movableDB, allUp)
	unfit.apply(recovery.Entry{Hosts: []recovery.HostView{{Name: "h1", State: aggregate.Up, Lease: recovery.LeaseView{Unfit: true}}}})
	rescued := func(commands string) *script {
		s := played(t, movableDB+h1Agent, commands)
		s.planner.Rescue("w", 0)
		return s
	}
	for _, tc := range []struct {
		s    *script
		want string
	}{
		{played(t, movableDB, "host up w"), "not been heard from yet"},
		{unfit, "cannot write to its store"},
		{played(t, movableDB, allUp+"; unguarded h1"), "no guard"},
		{played(t, movableDB+h1Agent, h1Stuck+"; host lost h2"), "waiting for its monitor to end"},
		{played(t, movableDB+h1Agent, h1Stuck+"; host lost h1"), "until it has run out"},
		{played(t, movableDB+h1Agent, allUp+"; hold db; fence h1"), "until it has run out"},
		{played(t, movableDB+h1Agent, h1Stuck+"; host lost h1; confirm-off h1; host lapsed h1"), "it is re-admitted when"},
		{played(t, movableDB+h1Watchdog, h1Stuck+"; expire h1"), "a movable process still runs"},
		{played(t, movableDB+h1Agent, h1UnderOld+"; pause db"), "waiting for its fence agent"},
		{rescued(h1CallFails), "until it has run out"},
		{rescued(h1CallFails + "; pause db"), "until it has run out"},
	} {
		if got := tc.s.planner.HostReason("h1"); !strings.Contains(got, tc.want) {
			t.Errorf("got %q, want %q in it", got, tc.want)
		}
	}
}
