package unit

import (
	"strings"

	"coppice/internal/core/job"
)

func (f *fixture) expectDetail(what job.Happening, words string) {
	f.Helper()
	for detail := f.expect(what).Detail; !strings.Contains(detail, words) || words == "" && detail != ""; {
		detail = f.expect(what).Detail
	}
}

func silentSystemd(f *fixture) {
	f.service("ExecStart=/bin/sleep 600")
	thaw := f.freezeSystemd()
	f.do(job.Prepare)
	f.expectDetail(job.StartBlocked, "systemd does not answer")
	thaw()
	f.expectDetail(job.StartBlocked, "")
	f.expect(job.Prepared)
	f.do(job.Release)
	f.expect(job.Ready)

	f.restartRunner()
	thaw = f.freezeSystemd()
	f.do(job.Adopt)
	f.expectDetail(job.Unobserved, "systemd does not answer")
	thaw()
	f.expectDetail(job.Unobserved, "")
	f.expect(job.Ready)
}

func neverReleased(f *fixture) {
	f.service("ExecStart=/bin/sleep 600")
	f.do(job.Prepare)
	f.expect(job.Prepared)
	f.restartRunner()
	// A runner that closes removes its claim, and one that is killed does not.
	f.must(claimOf(f.handle).create(note{Cgroup: f.handle.Cgroup}, ""))
	f.do(job.Adopt)
	if end := f.expectExit(false, "before it was started"); !end.Unmade {
		f.Error("the unit is blamed")
	}
	f.expectEmpty()
}
