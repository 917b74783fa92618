package monitor

import (
	"fmt"
	"strings"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/wire"
)

func TestVoterInspectsOnceWhatWouldChangeOnItsHost(t *testing.T) {
	v, present := &voter{self: "h1"}, parseTestDefinition(t)
	next := parseTestDefinition(t, `command = "web"`, `command = "web2"`).Source + `process.other = { command = "other", host = "h2" }`
	proposal := &wire.Proposal{Index: 3, Source: next}
	v.consider(proposal, present)
	inspected := v.takeInspection().Processes
	want(t, "inspected", fmt.Sprintf("%d %s", len(inspected), inspected[0].Spec.Name), "1 web")
	v.consider(proposal, present)
	want(t, "a second time", v.takeInspection(), nil)

	v.inspected(2, "", "")
	want(t, "an answer for an older proposal", v.lastVote(), wire.Vote{})
	v.inspected(3, "", "disk full")
	want(t, "with a failed store", v.lastVote(), wire.Vote{Index: 3, Refusal: "disk full"})
}

func TestVoterRefusesADefinitionThatItCannotRead(t *testing.T) {
	v := &voter{self: "h1"}
	v.consider(&wire.Proposal{Index: 3, Source: "future = 1"}, parseTestDefinition(t))
	want(t, "refused", strings.Contains(v.lastVote().Refusal, "needs an upgrade"), true)
	want(t, "inspection", v.takeInspection(), nil)
}

func TestWhatFollowsAResourceMayGetItsFilesFromIt(t *testing.T) {
	const mount = "[host.h1]\naddress = 'h1'\n[process]\nfs.ocf = 'a:b'\n"
	present, err := apptree.Parse("test", []byte(mount))
	want(t, "error", err, nil)
	v := &voter{self: "h1"}
	v.consider(&wire.Proposal{Index: 3, Source: mount + `
		db = { command = "x", needs = ["fs"] }
		web = { command = "x", needs = ["db"] }
		other = { command = "x" }`}, present)
	provided := map[apptree.Name]bool{}
	for _, p := range v.takeInspection().Processes {
		provided[p.Spec.Name] = p.Provided
	}
	want(t, "provided", fmt.Sprint(provided), "map[db:true other:false web:true]")
}
