package chaos

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
	"coppice/recovery"
)

const operatorCount = 4

var verbs = []recovery.Verb{recovery.Start, recovery.Start, recovery.Stop, recovery.Stop, recovery.Restart}

// operators give commands through the deciders' own sockets, so they also reach
// those that are cut off. Their history is judged, and dropped, round by round.
type operators struct {
	cluster *nscluster.Cluster
	random  *rand.Rand
	// registers and lastEvent are as the last round left them.
	registers map[apptree.Name]register
	lastEvent uint64

	mu                                           sync.Mutex
	history                                      []call
	ids                                          int
	confirmed, notTaken, unknown, repeats, reads int
	// err is an answer that no request of theirs should get.
	err error
}

func newOperators(c *nscluster.Cluster, seed uint64) *operators {
	return &operators{cluster: c, random: rand.New(rand.NewPCG(seed, 1)), registers: map[apptree.Name]register{}}
}

// start sets them to work. Without commanding they only read.
func (o *operators) start(commanding bool) (stop func() error) {
	var running sync.WaitGroup
	done := make(chan struct{})
	for range operatorCount {
		random := rand.New(rand.NewPCG(o.random.Uint64(), 0))
		running.Go(func() {
			for {
				select {
				case <-done:
					return
				case <-time.After(between(random, 0, 600*time.Millisecond)):
					o.act(random, commanding)
				}
			}
		})
	}
	return func() error {
		close(done)
		running.Wait()
		return o.err
	}
}

func (o *operators) act(random *rand.Rand, commanding bool) {
	via, target := pick(random, deciders), pick(random, slices.Sorted(maps.Keys(targets)))
	switch choice, earlier := random.IntN(10), o.commands(); {
	case choice < 4 || !commanding:
		_, _ = o.read(via, pick(random, deciders)) // one that fails has no effect
	case choice < 6 && len(earlier) > 0:
		o.send(via, pick(random, earlier))
	default:
		// Now and then two deciders get the same request at once.
		c := call{id: o.newID(), verb: pick(random, verbs), target: target}
		var twin sync.WaitGroup
		if other := pick(random, deciders); choice == 9 {
			twin.Go(func() { o.send(other, c) })
		}
		o.send(via, c)
		twin.Wait()
	}
}

func (o *operators) newID() recovery.CommandID {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ids++
	return recovery.CommandID(fmt.Sprint("r", o.ids))
}

func (o *operators) commands() []call {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(o.history), func(c call) bool { return c.verb == read })
}

func (o *operators) submit(via apptree.HostName, command recovery.Command) (index uint64, err error) {
	response, err := o.cluster.Host(via).Ask(statedir.Decider, api.Request{Op: api.OpCommand, Command: &command})
	return response.Index, err
}

func (o *operators) send(via apptree.HostName, earlier call) outcome {
	c := call{id: earlier.id, verb: earlier.verb, target: earlier.target, began: apptrace.Now(), outcome: unknown}
	index, err := o.submit(via, recovery.Command{ID: c.id, Verb: c.verb, Name: c.target})
	c.index, c.ended = index, apptrace.Now()

	o.mu.Lock()
	defer o.mu.Unlock()
	var answer *api.Error
	switch answered := errors.As(err, &answer); {
	case err == nil:
		c.outcome = confirmed
		o.confirmed++
	case answered && answer.Failure == api.NoQuorum, errors.Is(err, syscall.ECONNREFUSED):
		c.outcome = notTaken
		o.notTaken++
	case answered && answer.Failure != api.Undecided:
		o.err = fmt.Errorf("%s answers %s %s with: %w", via, c.verb, c.target, err)
	default:
		o.unknown++
	}
	if slices.ContainsFunc(o.history, func(h call) bool { return h.id == c.id }) {
		o.repeats++
	}
	o.history = append(o.history, c)
	return c.outcome
}

// read reads all targets. Nothing is ever paused, so a resume changes nothing.
func (o *operators) read(via, from apptree.HostName) (map[apptree.Name]register, error) {
	id, began := o.newID(), apptrace.Now()
	index, err := o.submit(via, recovery.Command{ID: id, Verb: recovery.Resume, Name: "cache"})
	if err != nil {
		return nil, err
	}
	response, err := o.cluster.Host(from).Ask(statedir.Decider, api.Request{Op: api.OpStatus, After: index - 1, Wait: true})
	if err != nil {
		return nil, err
	}
	s, ended := response.Status, apptrace.Now()
	if s == nil || s.Index < index {
		return nil, fmt.Errorf("%s has not reached index %d", from, index)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.reads++
	seen := map[apptree.Name]register{}
	for target, process := range targets {
		held := s.Processes[slices.IndexFunc(s.Processes, func(p api.Process) bool { return p.Name == process })].Held
		seen[target] = register{held, s.Index, s.Index}
		o.history = append(o.history, call{id + recovery.CommandID(target), read, target, began, ended, confirmed, s.Index, held})
	}
	return seen, nil
}

// judge needs a healed cluster. It checks the history with its unknown outcomes
// open. Then it repeats those requests until they are confirmed, so that none can
// act in a later round, and checks again.
func (o *operators) judge() error {
	if _, _, err := o.readAndCheck(); err != nil {
		return err
	}
	merged, err := merge(o.history)
	for _, c := range merged {
		if err == nil && c.outcome == unknown {
			err = await.Poll(func() error {
				if result := o.send(pick(o.random, deciders), c); result != confirmed {
					return fmt.Errorf("request %s is %s", c.id, result)
				}
				return nil
			})
		}
	}
	if err != nil {
		return err
	}
	seen, from, err := o.readAndCheck()
	if err == nil {
		err = o.checkEvents(from)
	}
	o.registers, o.history = seen, nil
	return errors.Join(err, o.err)
}

func (o *operators) readAndCheck() (seen map[apptree.Name]register, from apptree.HostName, err error) {
	err = await.Poll(func() (err error) {
		from = pick(o.random, deciders)
		seen, err = o.read(from, from)
		return err
	})
	return seen, from, errors.Join(err, checkLinearizable(o.registers, o.history))
}

// checkEvents counts how often commands acted. A register cannot show that a restart acted twice.
func (o *operators) checkEvents(from apptree.HostName) error {
	merged, err := merge(o.commands())
	want, got := map[string]int{}, map[string]int{}
	for _, c := range merged {
		want[fmt.Sprintf("%s %s", c.verb, c.target)]++
	}
	for more := true; more && err == nil; {
		err = await.Poll(func() error {
			response, err := o.cluster.Host(from).Ask(statedir.Decider, api.Request{Op: api.OpEvents, After: o.lastEvent})
			for _, e := range response.Events {
				if o.lastEvent = e.Seq; e.Kind == recovery.AboutCommand && targets[apptree.Name(e.Name)] != "" {
					got[e.Reason]++
				}
			}
			more = len(response.Events) > 0
			return err
		})
	}
	if err == nil && !maps.Equal(got, want) {
		return fmt.Errorf("the commands that acted are %v, and those confirmed %v", got, want)
	}
	return err
}
