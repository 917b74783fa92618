package client

import (
	"context"
	"errors"
	"time"

	"coppice/internal/core/api"
)

// Ask puts a request that changes nothing to the chosen daemon, and to another
// if that one fails.
func (c *Client) Ask(ctx context.Context, limit time.Duration, request api.Request) (response api.Response, err error) {
	for range 2 {
		if c.chosen == nil {
			if _, err := c.choose(ctx, "", false); err != nil {
				return response, err
			}
		}
		if response, err = c.chosen.call(ctx, limit, request); err == nil && response.Error != nil {
			return response, response.Error
		} else if err == nil {
			return response, nil
		}
		err = c.lost(ctx, err)
	}
	return response, err
}

// Config returns the definition in force, and the status of the decider that gave it.
func (c *Client) Config(ctx context.Context) (*api.Config, *api.Status, error) {
	greeting, err := c.choose(ctx, "", true)
	if err != nil {
		return nil, nil, err
	}
	response, err := c.Ask(ctx, answerLimit, api.Request{Op: api.OpConfig})
	if err == nil && (response.Config == nil || greeting.Status == nil) {
		err = errors.New("the decider's answer holds no definition")
	}
	return response.Config, greeting.Status, err
}
