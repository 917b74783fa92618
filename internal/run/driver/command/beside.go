package command

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"coppice/internal/run/environment"
	"coppice/internal/run/host"
	"coppice/internal/run/launch"
	"coppice/internal/run/process"
)

// besideJob runs a `stop_command` or `reload_command`: as the job's user, in its folder
// and environment, with MAINPID, and with the output going to its log.
type besideJob struct {
	host *host.Host
	job  *process.Job
}

func (b besideJob) run(ctx context.Context, purpose string, argv []string, mainPID int) error {
	j := b.job
	resolved, err := b.host.Environments.Beside(ctx, j.ID, j.Spec)
	if err != nil {
		return err
	}
	plan := environment.WithVariables(b.host.Environments.Plan(j.ID, j.Spec, resolved, nil), "MAINPID="+strconv.Itoa(mainPID))
	plan.Command = argv
	exit, quote, err := b.host.Helpers.Run(ctx, plan, launch.Helper{Label: j.ID.String() + " " + purpose, Secrets: resolved.Secrets, Log: j.OutputLog()})
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("did not end in time, and was killed%s", quote)
	} else if err == nil && !exit.OK() {
		err = fmt.Errorf("%s%s", exit, quote)
	}
	return err
}
