package process

import (
	"fmt"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/launch"
	"coppice/internal/sys/shortage"
)

// NeverReleased is the ending of a job whose monitor stored it, and died before its exec.
func NeverReleased() Ending {
	return Ending{Detail: "was not started, since its monitor ended just then", Unmade: true}
}

// Evidence returns the clauses that help to explain the job's end.
func (j *Job) Evidence() string {
	if !j.Environment.KnowsSecrets() {
		return j.Unreadiness()
	}
	// A stranger comes first, since long output may crowd out what follows it.
	return j.Readiness.Stranger() + detail.LastOutput(j.stream, j.Environment.Secrets()) + j.missingSign()
}

// Unreadiness returns a clause with the reason, if the job never got ready, and was stopped or had a stranger on its port.
func (j *Job) Unreadiness() string { return j.Readiness.Stranger() + j.missingSign() }

func (j *Job) missingSign() string {
	if j.Events.Ready() || !j.Orders.ToStop() {
		return ""
	}
	return j.Readiness.Missing()
}

// Exited is the ending of a main process that has run. advice is a clause, or "".
func (j *Job) Exited(exit detector.Exit, advice string) Ending {
	ok := j.succeeded(exit)
	return Ending{OK: ok, Crashed: !ok, Detail: exit.String() + " after " + detail.Roughly(time.Since(j.Began)) + advice + j.Evidence()}
}

// succeeded reports whether the main process has ended with one of its `success_codes`.
func (j *Job) succeeded(exit detector.Exit) bool {
	if codes := j.Orders.Latest().SuccessCodes; len(codes) > 0 {
		return exit.Known && exit.Signal == 0 && slices.Contains(codes, exit.Code)
	}
	return exit.OK()
}

// GateDied is the ending of a gate that has run nothing of the job.
func (j *Job) GateDied(exit detector.Exit, when string) Ending {
	end := Ending{Detail: exit.String() + when + j.Evidence()}
	if !j.Orders.ToStop() {
		end.Unmade, end.Lack = true, launch.LackBehindGate(exit, j.stream, j.tally)
	}
	return end
}

// EndedUnattended is the ending of a job that was found gone at its adoption.
// statusCounts is false if the main process's exit status is not the job's.
func (j *Job) EndedUnattended(statusCounts bool) Ending {
	if j.Processes.Main() != nil && statusCounts {
		if exit := j.AwaitExit(); exit.Known {
			return Ending{OK: j.succeeded(exit), Detail: fmt.Sprintf("%s: it %s%s", detail.Unattended, exit, j.Evidence())}
		}
	}
	return Ending{Detail: detail.Unattended + j.Evidence()}
}

// blameHost names the cause if a job has failed because it could not fork, and does not
// count that against a job that was only starting. The host must still be short of tasks
// without the job's own, or a job that uses them all up would never be charged for it.
func (j *Job) blameHost(end Ending) Ending {
	const startingTime = time.Second
	if end.OK || end.Unmade || !j.Processes.known() || j.Orders.ToStop() {
		return end
	}
	starting := !j.Adopted && (!j.Events.Ready() || time.Since(j.Began) < startingTime)
	if launch.LackInOutput(j.stream) != shortage.Tasks && (!starting || !shortage.Count().RefusedForksSince(j.tally)) {
		return end
	}
	if left, _ := j.Processes.Members(); len(left) >= shortage.Room || shortage.OfRoom(j.Orders.Stopping()) != shortage.Tasks {
		return end
	}
	end.Detail = string(shortage.Tasks) + "; it " + end.Detail
	if starting {
		j.Events.StartLacks(shortage.Tasks)
		// Some of its code has run, so a job that must not run twice is not tried again.
		end.Unmade, end.Fault = j.Orders.Latest().Restart != apptree.RestartNever, job.Soft
	}
	return end
}
