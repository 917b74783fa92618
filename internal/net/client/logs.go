package client

import (
	"context"
	"errors"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
)

// logLimit is longer than the daemons' own limits on reading and relaying output.
const logLimit = 8 * time.Second

// Places returns where the processes at or below name may run.
func (c *Client) Places(ctx context.Context, name apptree.Name) (api.Places, error) {
	response, err := c.Ask(ctx, answerLimit, api.Request{Op: api.OpPlaces, Name: name})
	return response.Places, err
}

// Log returns a piece of a process's output, through any daemon that reaches its host.
func (c *Client) Log(ctx context.Context, query api.LogQuery) (*api.LogPiece, error) {
	request := api.Request{Op: api.OpLogs, Log: &query}
	response, err := c.Ask(ctx, logLimit, request)
	if api.IsFailure(err, api.Unreachable) {
		if piece := c.logFromAny(ctx, request); piece != nil {
			return piece, nil
		}
	}
	if err == nil && response.Log == nil {
		err = errors.New("the daemon's answer holds no output")
	}
	return response.Log, err
}

// logFromAny asks every daemon, since one may reach a host that the chosen one
// cannot.
func (c *Client) logFromAny(ctx context.Context, request api.Request) *api.LogPiece {
	const limit = 2 * time.Second
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	daemons, _ := c.find() // without daemons, the caller keeps its first error
	pieces := make(chan *api.LogPiece, len(daemons))
	for _, d := range daemons {
		go func() {
			var response api.Response
			if conn, err := d.dial(ctx); err == nil {
				defer conn.Close()
				response, _ = (&connection{daemon: d, conn: conn}).call(ctx, limit, request)
			}
			pieces <- response.Log
		}()
	}
	for range daemons {
		if piece := <-pieces; piece != nil {
			return piece
		}
	}
	return nil
}
