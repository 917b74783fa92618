package web

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
)

const (
	maxAge   = 200 * time.Millisecond
	patience = 4 * time.Second
)

var errSlow = errors.New("no decider answers in time")

// cache shares one question to the deciders among all requests, and keeps the answer
// for maxAge. A decider answers from the loop that also decides, so its load must
// not grow with the number of viewers.
type cache struct {
	ctx              context.Context
	look             func(context.Context) (*api.Overview, error)
	maxAge, patience time.Duration

	mu     sync.Mutex
	newest *answer
}

// answer has an overview or an error, once ready is closed.
type answer struct {
	ready    chan struct{}
	overview *api.Overview
	err      error

	encoding sync.Once
	body     []byte
	tag      string
}

func (c *cache) get(ctx context.Context) *answer {
	c.mu.Lock()
	if c.newest == nil {
		c.newest = &answer{ready: make(chan struct{})}
		go c.fill(c.newest)
	}
	a := c.newest
	c.mu.Unlock()
	select {
	case <-a.ready:
		return a
	case <-ctx.Done():
	case <-time.After(c.patience):
	}
	return &answer{err: errSlow}
}

func (c *cache) fill(a *answer) {
	a.overview, a.err = c.look(c.ctx)
	close(a.ready)
	time.AfterFunc(c.maxAge, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.newest = nil
	})
}

// encoded returns the overview as JSON, and an ETag for that.
func (a *answer) encoded() (body []byte, tag string) {
	a.encoding.Do(func() {
		// Work on a copy, in which empty lists and maps are not null.
		o := *a.overview
		o.Events, o.History.Vectors = append([]api.Event{}, o.Events...), append([]api.Vector{}, o.History.Vectors...)
		if o.History.Base == nil {
			o.History.Base = map[apptree.Name]aggregate.State{}
		}
		a.body, _ = json.Marshal(o) // plain data always encodes
		sum := sha256.Sum256(a.body)
		a.tag = fmt.Sprintf(`"%x"`, sum[:12])
	})
	return a.body, a.tag
}
