package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/observe/plan"
	"coppice/internal/sys/plain"
)

// planQuery is one run of `coppice plan`.
type planQuery struct {
	file    string
	def     *apptree.Definition
	suppose api.Supposition
	offline bool
	// remote says that --config named a cluster. If that does not answer, it is an
	// error, and no reason to plan offline.
	remote bool
}

func planCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan [FILE]",
		Short: "Show what would be stopped and started, in order, and why",
		Long: "Show what would be stopped and started, in order, and why. Nothing is changed.\n\n" +
			"If a cluster answers, the plan starts from its present state, and FILE is taken to be applied.\n" +
			"If none does, or with --offline, it shows the first start of FILE, or supposes that all of it\n" +
			"is up before the crashes and losses. The exit code is 1 if anything would be refused or left blocked.",
		Example: "  coppice plan --crash db\n  coppice plan --lose h2\n  coppice plan new.toml\n  coppice plan app.toml --offline --lose h1",
		Args:    arguments(0, 1),
	}
	crash := cmd.Flags().StringSlice("crash", nil, "suppose that the process `NAME`, or all of that application, crashes; repeatable")
	lose := cmd.Flags().StringSlice("lose", nil, "suppose that `HOST` loses its power; repeatable")
	offline := cmd.Flags().Bool("offline", false, "ask no cluster, and plan from FILE alone")
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, args []string) (err error) {
		q := planQuery{offline: *offline, remote: cmd.Flags().Changed("config")}
		if cmd.Flags().Changed("crash") && len(*crash) == 0 || cmd.Flags().Changed("lose") && len(*lose) == 0 {
			return usageError{errors.New("--crash or --lose is empty; give a name, or leave the flag out")}
		}
		for _, name := range *crash {
			q.suppose.Crash = append(q.suppose.Crash, apptree.Name(name))
		}
		for _, name := range *lose {
			q.suppose.Lose = append(q.suppose.Lose, apptree.HostName(name))
		}
		if len(args) > 0 {
			q.file = args[0]
			if q.def, err = readDefinition(q.file); err == nil {
				err = q.def.CheckTimeouts()
			}
		} else if q.offline {
			err = usageError{errors.New("--offline needs a definition: coppice plan FILE --offline")}
		}
		if err != nil {
			return err
		}
		answer, basis, err := q.ask(ctx, cluster)
		if err != nil {
			return err
		}
		text := fmt.Sprintf("%s\n%s\n\n%s", plain.Line(basis), plain.Line(q.describeSupposition(answer.Live)), c.style.Plan(answer))
		if err := c.print(answer, text); err != nil || answer.Refusal == "" && len(answer.Blocked) == 0 {
			return err
		}
		return exitCode(exitFailed)
	})
}

// ask returns the plan, and a line on what it starts from.
func (q planQuery) ask(ctx context.Context, cluster *client.Client) (answer *api.Plan, basis string, err error) {
	basis = fmt.Sprintf("Offline plan, from %s alone.", q.file)
	if !q.offline {
		answer, err = q.askCluster(ctx, cluster)
		noAnswer, unanswered := errors.AsType[*client.NoAnswerError](err)
		switch {
		case err == nil && q.def != nil:
			return answer, fmt.Sprintf("Live plan, from the running cluster as it is now (--offline plans from %s alone).", q.file), nil
		case err == nil:
			return answer, "Live plan, from the running cluster as it is now.", nil
		case unanswered && q.def == nil:
			return nil, "", fmt.Errorf("%w; or plan with no cluster: coppice plan FILE", err)
		case !unanswered || q.remote:
			return nil, "", err
		}
		basis = fmt.Sprintf("Offline plan, from %s alone, because %s.", q.file, noAnswer.Cause)
	}
	answer, err = plan.Offline(ctx, q.def, q.suppose)
	return answer, basis, err
}

func (q planQuery) askCluster(ctx context.Context, cluster *client.Client) (*api.Plan, error) {
	request := api.Request{Op: api.OpPlan, Suppose: q.suppose}
	if q.def != nil {
		request.Op, request.Suppose.Source = api.OpPlanFile, q.def.Source
	}
	status, err := cluster.Status(ctx, "")
	if err != nil {
		return nil, err
	}
	response, err := cluster.Ask(ctx, explainLimit, request)
	switch {
	case api.IsFailure(err, api.Forbidden) && q.def != nil:
		return nil, errPlanForbidden
	case errors.Is(err, client.ErrNothingAnswers):
		// A cluster does run, so do not fall back on an offline plan, which would ignore
		// its state.
		return nil, failure(failed, "the cluster gave its status, but no plan: %v", err)
	case err != nil:
		return nil, err
	case response.Plan == nil:
		return nil, errors.New("the daemon's answer holds no plan")
	}
	if q.def != nil && q.def.Cluster.Name != status.Cluster {
		response.Plan.Notes = append(response.Plan.Notes, fmt.Sprintf("The running cluster is %q, but the file is of %q.", status.Cluster, q.def.Cluster.Name))
	}
	return response.Plan, nil
}

var errPlanForbidden = failure(api.Forbidden, "only an operator may compare a file with the running cluster; "+
	"use a decider's host, or --config FILE --keys DIR with the operator's keys, or add --offline")

// describeSupposition says in words what the plan assumes.
func (q planQuery) describeSupposition(live bool) string {
	var first string
	var faults []string
	for _, name := range q.suppose.Crash {
		faults = append(faults, fmt.Sprintf("%s crashes", name))
	}
	for _, name := range q.suppose.Lose {
		faults = append(faults, fmt.Sprintf("host %s is lost", name))
	}
	switch {
	case !live && len(faults) == 0:
		return "The first start, with every host up:"
	case !live:
		first = "all of it is up"
	case q.def != nil:
		first = q.file + " is applied"
	case len(faults) == 0:
		return "If nothing else happens (try --crash NAME, --lose HOST or a FILE):"
	}
	if first != "" && len(faults) > 0 {
		first += ", and then "
	}
	return "If " + first + strings.Join(faults, " and ") + ":"
}
