package systemd_test

import (
	"fmt"
	"testing"

	"coppice/internal/testing/expect"
	"coppice/internal/testing/testsystemd"
)

func TestLogsAndApplyOfUnits(t *testing.T) {
	c := newCluster(t, definition, "fence_dummy")
	for h, names := range map[*testsystemd.Host][]string{c.h1: {"db", "web"}, c.h2: {"api", "web"}} {
		for _, name := range names {
			h.WriteFile("/etc/systemd/system/"+name+".service", fmt.Sprintf(service, name))
		}
	}
	c.start()
	c.h1.WriteFile("/tmp/next.toml", definition+"[process.talk]\nunit = \"talk.service\"\nhost = \"h2\"\n")
	c.Contains(c.h1.MustRun("sh", "-c", "! coppice apply /tmp/next.toml 2>&1"), "host h2 refuses: talk: ")
	c.h2.WriteFile("/etc/systemd/system/talk.service", "[Service]\nExecStart=/bin/sh -c 'echo hello from a unit; exec sleep 1000'\n")
	c.h1.MustRun("coppice", "apply", "/tmp/next.toml")
	c.awaitJournal("hello from a unit", c.h2)
	c.Contains(c.h1.MustRun("coppice", "logs", "talk"), "hello from a unit")
}

func TestEachDaemonHasItsOwnFlags(t *testing.T) {
	c, h := newHost(t)
	h.WriteFile("/etc/default/coppice", "COPPICE_MONITOR_OPTIONS=--dir /srv\nCOPPICE_DECIDER_OPTIONS=--http 127.0.0.1:7480\n")
	startAlone(h, "[process.idle]\ncommand = \"pwd >/run/folder; exec sleep 1000\"\nready = { file = \"/run/folder\" }\n")
	c.Await("it runs in the folder", func() bool { return h.MustRun("cat", "/run/folder") == "/srv" })
	c.Await("the page is served", func() bool { return h.MustRun("ss", "--no-header", "--listening", "--tcp", "sport = 7480") != "" })
}

func TestTheUnitsReturnWithoutTheirFile(t *testing.T) {
	c, h := newHost(t)
	startAlone(h, "[process.idle]\ncommand = \"exec sleep 1000\"\n")
	before := c.status(h).Processes[0].PID
	h.MustRun("rm", "/etc/coppice/coppice.toml")
	h.MustRun("systemctl", "restart", "coppice-decider", "coppice-monitor")
	h.MustRun("coppice", "wait")
	status := c.status(h)
	for _, daemon := range []string{"monitor", "decider"} {
		c.Contains(fmt.Sprint(status.Warnings), daemon+" local: its file cannot be used")
	}
	expect.Equal(c.T, "the pid", fmt.Sprint(status.Processes[0].PID), fmt.Sprint(before))
}
