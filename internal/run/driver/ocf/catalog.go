package ocf

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"coppice/apptree"
	"coppice/internal/run/gate"
	"coppice/internal/run/host"
	"coppice/internal/run/launch"
	"coppice/internal/run/retry"
)

const (
	// describeLimit is twice what the stock agents ask for their meta-data.
	describeLimit = 10 * time.Second
	// failureKept is how long an agent that gave no meta-data is not asked again.
	failureKept = 30 * time.Second
	// maxCatalog is well above the number of agents that a host has.
	maxCatalog = 1024
)

// errNoAnswer says that another call for an agent's meta-data may have more luck.
var errNoAnswer = errors.New("it did not answer")

// catalog has the meta-data of a host's agents. It asks each version of an agent's file
// once, however many resources want to know. It is safe for concurrent use.
type catalog struct {
	host *host.Host

	mu       sync.Mutex
	readings map[agentFile]*reading
}

// agentFile is one version of an agent. It includes the user, whose rights may decide
// whether the agent answers.
type agentFile struct {
	path, user     string
	size, modified int64
}

// reading is one call of meta-data. The other fields may be read once done is closed.
type reading struct {
	done chan struct{}
	meta *metaData
	err  error
	// keptUntil goes with err.
	keptUntil time.Time
}

func (r *reading) isStale() bool {
	select {
	case <-r.done:
		return r.err != nil && !time.Now().Before(r.keptUntil)
	default:
		return false
	}
}

// describe returns the meta-data of the agent that a plan runs. If ctx ends first, the call
// goes on for the next who asks.
func (c *catalog) describe(ctx context.Context, spec *apptree.Process, agent gate.Plan) (*metaData, error) {
	path := agent.Command[0]
	info, err := retry.Interruptible(ctx, func() (os.FileInfo, error) { return os.Stat(path) }, nil)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errNoAnswer, err)
	}
	r := c.readingOf(agentFile{path, spec.User, info.Size(), info.ModTime().UnixNano()}, agent)
	select {
	case <-r.done:
		return r.meta, r.err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w in time", errNoAnswer)
	}
}

func (c *catalog) readingOf(file agentFile, agent gate.Plan) *reading {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r := c.readings[file]; r != nil && !r.isStale() {
		return r
	}
	if c.readings == nil || len(c.readings) >= maxCatalog {
		c.readings = map[agentFile]*reading{}
	}
	r := &reading{done: make(chan struct{})}
	c.readings[file] = r
	go c.read(r, agent)
	return r
}

func (c *catalog) read(r *reading, agent gate.Plan) {
	defer close(r.done)
	agent.Dir = "/" // the resource's own may be on a disk that is not mounted yet
	var output string
	helper := launch.Helper{Label: "agent", ReadOnly: true, Output: &output}
	a := callAgent(c.host.Work.Context(), c.host.Helpers, agent, Call{Action: MetaData, Timeout: describeLimit}, helper)
	if a.unmade != nil {
		r.err = fmt.Errorf("%w: %w", errNoAnswer, a.unmade)
		return
	}
	// Some agents print their meta-data, and then exit with an error.
	if r.meta, r.err = parseMetaData(output); r.err != nil && a.timedOut {
		r.err = fmt.Errorf("%w within %s", errNoAnswer, describeLimit)
	}
	r.keptUntil = time.Now().Add(failureKept)
}
