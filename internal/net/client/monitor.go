package client

import (
	"context"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/rpc"
	"coppice/internal/sys/statedir"
)

// StopAll has a monitor in a state folder stop its processes without asking the
// countDeciders, and waits until they are gone.
func StopAll(ctx context.Context, dir string, host apptree.HostName) error {
	return askMonitor(ctx, dir, host, api.Request{Op: api.OpStopAll, Alone: true})
}

// Leave is like StopAll, but lets the deciders order the stops if they answer.
func Leave(ctx context.Context, dir string, host apptree.HostName) error {
	return askMonitor(ctx, dir, host, api.Request{Op: api.OpStopAll})
}

// Ping returns nil if a monitor in a state folder answers before ctx ends.
func Ping(ctx context.Context, dir string, host apptree.HostName) error {
	return askMonitor(ctx, dir, host, api.Request{Op: api.OpStatus})
}

func askMonitor(ctx context.Context, dir string, host apptree.HostName, request api.Request) error {
	conn, err := dialLocal(ctx, statedir.FilesOf(dir, statedir.Monitor, host))
	if err != nil {
		return err
	}
	defer conn.Close()
	response, err := rpc.Call(ctx, conn, request)
	if err == nil && response.Error != nil {
		return response.Error
	}
	return err
}
