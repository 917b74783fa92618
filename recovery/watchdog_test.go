package recovery

import (
	"testing"
	"time"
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
