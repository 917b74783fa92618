package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/wait"
	"coppice/recovery"
)

const (
	// deliverLimit is longer than a decider's own limits on asking a monitor and its peers.
	deliverLimit = 12 * time.Second
	// These are how long a delivery is tried while the monitor gives no answer, before
	// and after it has said that it is at work.
	firstAnswerWait, nextAnswerWait = 3 * time.Second, 10 * time.Second
)

// Recipients returns the processes at or below name, in start order.
func (c *Client) Recipients(ctx context.Context, name apptree.Name) ([]apptree.Name, error) {
	response, err := c.Ask(ctx, answerLimit, api.Request{Op: api.OpRecipients, Name: name})
	return response.Recipients, err
}

// Deliver takes a reload or signal that Order has put into the log to one of its
// processes, and returns the outcome. However often it asks, the monitor acts once.
func (c *Client) Deliver(ctx context.Context, command recovery.Command, name apptree.Name) (api.Delivered, error) {
	id := command.ID
	command.ID = boundID(command)
	request := api.Request{Op: api.OpDeliver, Command: &command, Name: name}
	for begun, giveUp := false, time.Now().Add(firstAnswerWait); ; {
		response, err := c.Ask(ctx, deliverLimit, request)
		switch delivery := response.Delivery; {
		case err == nil && delivery == nil:
			return api.Delivered{}, errors.New("the decider's answer holds no outcome")
		case err == nil && delivery.Progress == api.UnderWay:
			begun, giveUp = true, time.Now().Add(nextAnswerWait)
			continue
		case err == nil:
			if begun && delivery.Progress == api.NotRunning {
				delivery.Progress, delivery.Reason = api.Failed, "it ended meanwhile, and "+delivery.Reason
			}
			return *delivery, nil
		case ctx.Err() != nil:
			return api.Delivered{}, ctx.Err()
		case api.IsFailure(err, api.Refused):
			return api.Delivered{}, err
		case time.Now().After(giveUp):
			return api.Delivered{}, &api.Error{Failure: api.Unreachable, Message: fmt.Sprintf("%v; with --request-id %s a repeat acts only once", err, id)}
		}
		c.Close() // another decider may do better
		wait.Sleep(ctx, 10*Pace)
	}
}
