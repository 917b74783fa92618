package ocf

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/run/gate"
	"coppice/internal/run/process"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/wait"
)

// timeouts says how long each action of one resource may take: what the definition spells
// out, or else what the agent suggests, or else the built-in default. It is safe for
// concurrent use.
type timeouts struct {
	job     *process.Job
	catalog *catalog

	asking sync.Once
	// asked is closed when the first call for the meta-data has ended, well or not.
	asked chan struct{}
	meta  atomic.Pointer[metaData]
}

func newTimeouts(j *process.Job, c *catalog) *timeouts {
	return &timeouts{job: j, catalog: c, asked: make(chan struct{})}
}

// ask has the agent's meta-data read in the background. An agent that does not answer is
// asked again for as long as the job runs, so a bad moment does not shorten its stop.
func (t *timeouts) ask(agent gate.Plan) {
	t.asking.Do(func() {
		go func() {
			err := t.tryToRead(agent)
			close(t.asked)
			if err != nil && t.job.Closing.Err() == nil && t.job.Orders.Latest().Suggested != 0 {
				t.job.Log.Warn("its agent gives no meta-data, so the built-in timeouts apply", zap.Error(err))
			}
			pauses := backoff.Doubling{First: time.Second, Max: time.Hour}
			for pause := pauses.First; errors.Is(err, errNoAnswer) && wait.Sleep(t.job.Orders.Stopping(), pause); pause = pauses.Next(pause) {
				err = t.tryToRead(agent)
			}
		}()
	})
}

func (t *timeouts) tryToRead(agent gate.Plan) error {
	meta, err := t.catalog.describe(t.job.Closing, t.job.Spec, agent)
	t.meta.Store(meta)
	return err
}

// await gives the first call that long to end.
func (t *timeouts) await(ctx context.Context, patience time.Duration) {
	select {
	case <-t.asked:
	case <-ctx.Done():
	case <-time.After(patience):
	}
}

// suggested is zero unless the definition leaves the timeout to the agent, and that has one.
func (t *timeouts) suggested(which apptree.Timeouts, action Action) time.Duration {
	if !t.job.Orders.Latest().Suggested.Has(which) {
		return 0
	}
	return t.meta.Load().timeout(action)
}

func (t *timeouts) monitor() time.Duration {
	const withoutDefinition = 20 * time.Second
	return cmp.Or(t.suggested(apptree.TimeoutOfMonitor, Monitor), t.job.Orders.Latest().Agent.MonitorTimeout, withoutDefinition)
}

// stop takes the timeout in the job's handle, which may be a suggestion that an earlier monitor read.
func (t *timeouts) stop(sealed time.Duration) time.Duration {
	spec := t.job.Orders.Latest()
	if spec.Suggested.Has(apptree.TimeoutOfStop) {
		return cmp.Or(t.suggested(apptree.TimeoutOfStop, Stop), max(sealed, spec.StopTimeout))
	}
	return cmp.Or(spec.StopTimeout, sealed)
}
