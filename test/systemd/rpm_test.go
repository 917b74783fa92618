package systemd_test

import (
	"strings"
	"testing"

	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testhost"
	"coppice/internal/testing/testsystemd"
)

// TestRPM runs the .rpm's scripts, and the smallest definition from it.
func TestRPM(t *testing.T) {
	testsystemd.Require(t, "dpkg-deb", "rpm")
	c := withoutHosts(t)
	rpm, deb := testsystemd.Share(t, c.shared, builtFile(t, "*.rpm")), testsystemd.Share(t, c.shared, builtFile(t, "coppice_"+oldVersion+"*.deb"))
	h := testsystemd.Boot(t, testhost.New(t), "h1", c.shared)
	// This host's systemd came from dpkg, so rpm does not know of it.
	h.MustRun("rpm", "--install", "--nodeps", rpm)
	expect.Equal(c.T, "the files of the .rpm",
		strings.ReplaceAll(h.MustRun("sh", "-c", "rpm --query --list coppice | sort"), "site-functions", "vendor-completions"),
		h.MustRun("sh", "-c", "dpkg-deb --fsys-tarfile "+deb+" | tar -t | grep -v /$ | cut -c2- | sort"))

	startAlone(h, "[process.idle]\ncommand = \"exec sleep 1000\"\n")
	c.witness = h
	idle, before := c.process("idle"), h.Show(monitor, "MainPID")

	h.MustRun("rpm", "--reinstall", "--nodeps", rpm)
	h.MustRun("coppice", "wait", "--timeout", await.Limit.String())
	if after := h.Show(monitor, "MainPID"); after == before || after == "0" || idle.PID == 0 || c.process("idle").PID != idle.PID {
		t.Errorf("the monitor went from pid %s to %s, and the process from %+v to %+v", before, after, idle, c.process("idle"))
	}
	h.MustRun("rpm", "--erase", "coppice")
	expect.Equal(c.T, "the daemons", h.Show(monitor, "MainPID")+h.Show(decider, "MainPID"), "00")
}
