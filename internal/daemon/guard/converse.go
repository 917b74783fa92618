package guard

import (
	"cmp"
	"context"
	"errors"
	"os"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/core/lease"
	"coppice/internal/core/monitor"
	"coppice/internal/sys/clock"
)

// converse sends each order and awaits its reply, until the guard fails or ctx ends.
func (c *Client) converse(ctx context.Context, s *session) error {
	over := make(chan struct{})
	defer close(over)
	replies, failed := s.listen(over)
	// refused holds the jobs to ask for again once the guard has no fault.
	refused := map[job.ID]bool{}
	// known is the term that the guard is known to have.
	known := s.greeting.Term
	for leaving := false; ; {
		o, ok, err := c.sendNext(s)
		if err != nil {
			return err
		}
		if !ok {
			select {
			case <-c.wake:
			case err := <-failed:
				return err
			case <-ctx.Done():
				if !c.farewell.Load() {
					return nil
				}
				if !leaving {
					leaving = true
					c.enqueue(order{Goodbye: true})
				}
			}
			continue
		}
		answer, err := c.awaitReply(known, replies, failed)
		if err != nil || o.Goodbye {
			return err
		}
		if o.Term != nil {
			known = *o.Term
		}
		answer.Fault = cmp.Or(s.fault, answer.Fault)
		if o.Protect != nil && !o.repeated && answer.Protected == nil && answer.Fault != "" {
			refused[o.Protect.ID] = true
		} else if o.Forget != nil {
			delete(refused, *o.Forget)
		}
		if answer.Fault == "" {
			c.askAgain(refused)
		}
		if o.repeated {
			// News that a hung monitor does not read would hold up the other jobs.
			// A live one asks again when it hears of the new guard.
			answer.Protected = nil
		}
		if answer.Protected != nil || answer.Fault != c.fault || o.Watchdog != nil {
			c.fault = answer.Fault
			c.tell(ctx, News{Protected: answer.Protected, Fault: c.fault})
		}
	}
}

func (c *Client) askAgain(refused map[job.ID]bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id := range refused {
		if guarded := c.jobs[id]; guarded != nil {
			c.queue = append(c.queue, order{GuardOrder: monitor.GuardOrder{Protect: guarded}})
		}
	}
	clear(refused)
}

func (s *session) listen(over <-chan struct{}) (<-chan reply, <-chan error) {
	replies, failed := make(chan reply), make(chan error, 1)
	go func() {
		for {
			answer, _, err := s.next()
			if err != nil {
				failed <- err
				return
			}
			select {
			case replies <- answer:
			case <-over:
				return
			}
		}
	}()
	return replies, failed
}

// awaitReply gives up on a silent guard sooner than usual if the term that it
// holds is about to end though the lease goes on. Were it to wake up after that
// end, it would kill the jobs before it read the new term.
func (c *Client) awaitReply(known lease.Term, replies <-chan reply, failed <-chan error) (reply, error) {
	early := min(max(known.End-clock.Now(), 0)*2/3, patience)
	answer, err := replyWithin(early, replies, failed)
	if errors.Is(err, os.ErrDeadlineExceeded) && !c.wouldKillWrongly(known) {
		answer, err = replyWithin(patience-early, replies, failed)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return replyWithin(lastLook, replies, failed)
	}
	return answer, err
}

// wouldKillWrongly reports whether a guard with that term is yet to kill jobs whose lease was renewed.
func (c *Client) wouldKillWrongly(known lease.Term) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.jobs) > 0 && clock.Now() < known.End && c.term != nil && c.term.Epoch == known.Epoch && c.term.End > known.End
}

func replyWithin(wait time.Duration, replies <-chan reply, failed <-chan error) (reply, error) {
	select {
	case answer := <-replies:
		return answer, nil
	case err := <-failed:
		return reply{}, err
	case <-time.After(wait):
		return reply{}, os.ErrDeadlineExceeded
	}
}

// sendNext holds the lock while it sends, so that a socket is not closed under
// it. With one order outstanding at a time the send does not block.
func (c *Client) sendNext(s *session) (o order, ok bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case len(c.queue) > maxQueued:
		return o, false, errors.New("too many orders wait for it")
	case len(c.queue) == 0:
		return o, false, nil
	}
	o, c.queue = c.queue[0], c.queue[1:]
	if o.Term != nil && o.Term.Epoch == c.term.Epoch {
		o.Term = c.term // the one that was queued may have ended while it waited
	}
	if o.Version = s.version; o.Version == 0 {
		o.Protect = nil // the guard might misread it; an empty order is answered all the same
	}
	var file *os.File
	if o.Keep != nil {
		file = c.kept[*o.Keep]
	}
	return o, true, send(s.conn, o, file)
}
