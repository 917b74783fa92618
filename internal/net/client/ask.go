package client

import (
	"context"
	"errors"
	"time"

	"coppice/internal/core/api"
)

// Ask sends a request to the chosen daemon, and once more to a newly chosen one if
// that fails. So the request must be one that changes nothing.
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
		err = c.giveUpChosen(ctx, err)
	}
	return response, err
}

// Config returns the definition in force, and the status of the decider that gave it.
func (c *Client) Config(ctx context.Context) (*api.Config, *api.Status, error) {
	first, err := c.choose(ctx, "", true)
	if err != nil {
		return nil, nil, err
	}
	response, err := c.Ask(ctx, answerLimit, api.Request{Op: api.OpConfig})
	if err == nil && (response.Config == nil || first.Status == nil) {
		err = errors.New("the decider's answer holds no definition")
	}
	return response.Config, first.Status, err
}
