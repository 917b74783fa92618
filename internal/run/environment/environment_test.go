package environment_test

import (
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/driver"
	"coppice/internal/testing/await"
	. "coppice/internal/testing/drivertest"
	"coppice/internal/testing/expect"
)

func TestMain(m *testing.M) { Main(m) }

func TestUmaskLimitsVariablesAndLogReachTheJob(t *testing.T) {
	r := NewRunner(t, "process-tree")
	spec := Shell(`echo "$(umask) $(ulimit -Sn) $(ulimit -Hn) $(ulimit -v) $BOTH $KEY"`)
	spec.Umask, spec.Env, spec.Log.File = new(fs.FileMode(0o27)), map[string]string{"BOTH": "env"}, "deep/own.log"
	spec.Limits = map[apptree.Resource]apptree.Limit{"nofile": {Soft: 50, Hard: 60}, "as": {Soft: 64 << 20, Hard: 64 << 20}}
	spec.EnvFiles = []apptree.EnvFile{{Path: "absent", Optional: true}, {Path: "vars"}}
	for _, key := range []string{"first secret", "second secret"} {
		r.Write("vars", "BOTH=file\nKEY='"+key+"'\n")
		id, _ := r.Launch(spec, job.Ready)
		r.ExpectEnd(id, "0027 50 60 65536 env $KEY")
		await.Until(t, "the output", func() bool {
			piece, err := r.ReadLog(t.Context(), spec, driver.LogRequest{TailLines: 1, Limit: 100})
			return err == nil && string(piece.Data) == "0027 50 60 65536 env "+key+"\n"
		})
	}
	if !Exists(r.Path("deep/own.log")) {
		t.Error("the log is elsewhere")
	}
}

func TestJobRunsAsItsUser(t *testing.T) {
	NeedRoot(t)
	InBothModes(t, func(t *testing.T, r *Runner) {
		spec := Shell(`echo "$(id -un) $(id -G) $USER $LOGNAME" >/dev/stdout`)
		spec.User, spec.Group = "nobody", "4242"
		id, _ := r.Launch(spec, job.Ready)
		exited := r.ExpectEnd(id, "code 0", "last output: nobody 4242 ", " nobody nobody")
		if strings.Contains(exited.Detail, " 0 nobody") {
			t.Errorf("kept root's group: %s", exited.Detail)
		}
	})
}

func TestAStartWaitsForASilentNameService(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	NeedRoot(t)
	r := NewRunner(t, "process-tree")
	r.Write("getent.text", "#!/bin/sh\ncd "+r.Dir+"\ntest -e back || exec sleep 600\necho remote:x:4321:4321::/:/bin/sh\n")
	Must(t, exec.Command("install", "-D", r.Path("getent.text"), r.Path("bin/getent")).Run())
	t.Setenv("PATH", r.Path("bin")+":"+os.Getenv("PATH"))
	spec := Shell("id -u")
	spec.User = "remote"
	id := r.Begin(spec)
	MustContain(t, r.Expect(id, job.StartBlocked).Detail, "name service for users")
	r.Touch("back")
	r.Expect(id, job.Prepared)
	r.Order(job.Release, id)
	if said := r.Expect(id, job.StartBlocked).Detail; said != "" {
		t.Errorf("it still says %q", said)
	}
	r.Expect(id, job.Ready)
	r.ExpectEnd(id, "4321")
}

func TestBlockedStartHoldsUpNothing(t *testing.T) {
	r := NewRunner(t, "process-tree")
	r.Host.Environments.HangReads(r.Path("hung"))
	spec := Shell("true")
	spec.EnvFiles = []apptree.EnvFile{{Path: "hung"}}
	id := r.Begin(spec)
	r.ExpectQuiet(id)
	r.Order(job.Kill, id)
	r.ExpectEnd(id, detail.StoppedEarly)
}
