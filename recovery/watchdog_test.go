package recovery

import (
	"testing"
	"time"

	"coppice/aggregate"
)

func TestDecidersOutwaitTheReprieveOfAResource(t *testing.T) {
	f := fixtureOf(t, `
		cluster.deciders = ["h1"]
		host = { h1 = { address = "h1", watchdog = "/mock" }, h2.watchdog = "/mock" }
		defaults = { hosts = ["h1", "h2"], stop_timeout = "1m" }
		process = { fs.ocf = "test:Dummy", db.command = "x" }`)
	f.run("h1", "db")
	equal(t, "wait for a command", f.watchdogs.resetWait("h1"), 11*time.Second)
	f.run("h1", "fs")
	reprieve := f.process("fs").Reprieve
	equal(t, "reprieve", reprieve, time.Minute+stopSlack-7500*time.Millisecond)
	equal(t, "wait for a resource", f.watchdogs.resetWait("h1"), (reprieve+10*time.Second)*11/10)
}

func TestDecidersAllowForTheStopThatAnAgentSuggests(t *testing.T) {
	f := fixtureOf(t, `
		cluster.deciders = ["h1"]
		host = { h1 = { address = "h1", watchdog = "/mock" }, h2.watchdog = "/mock" }
		process.fs = { ocf = "test:Dummy", hosts = ["h1", "h2"] }`)
	f.run("h1", "fs")
	fs := f.process("fs")
	o := Observation{Name: "fs", Host: "h1", Incarnation: fs.Incarnation, State: aggregate.Starting, StopTimeout: time.Minute}
	f.state.Rules = SickHostRules
	equal(t, "news under older rules", f.IsNews(o), false)

	f.state.Rules = ServiceRules
	f.reports.observe(o)
	equal(t, "stage after a late report", fs.Stage, Ready)
	equal(t, "news a second time", f.IsNews(o), false)
	equal(t, "the fence agent's patience", f.fencing.longestStop("h1"), time.Minute+stopSlack)
	reprieve := time.Minute + stopSlack - 7500*time.Millisecond
	equal(t, "reprieve", fs.Reprieve, reprieve)

	// The host has not heard of this, and the wait for its watchdog may have begun.
	f.state.Hosts["h1"].Lease, o.StopTimeout = Revoked, time.Hour
	f.reports.observe(o)
	equal(t, "reprieve after the lease", fs.Reprieve, reprieve)
}
