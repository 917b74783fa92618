package client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"coppice/apptree"
	"coppice/internal/net/keys"
	"coppice/internal/net/transport"
	"coppice/internal/sys/statedir"
)

// maxMonitors bounds how many monitors are asked, since each asks every decider.
const maxMonitors = 3

// daemon is a decider or monitor that may answer.
type daemon struct {
	kind statedir.Daemon
	host apptree.HostName
	dial func(context.Context) (net.Conn, error)
}

func (d daemon) String() string { return fmt.Sprintf("%s %s", d.kind, d.host) }

// Local returns a client of the daemons that serve in a state folder, which
// need not exist yet.
func Local(dir string) *Client {
	remedy := "start `coppice up` or the daemons, or give their --state DIR"
	if os.Geteuid() != 0 {
		remedy += "; if they run as root, use sudo"
	}
	return &Client{
		where:  "in " + dir,
		local:  true,
		remedy: remedy,
		find:   func() ([]daemon, error) { return findLocal(dir) },
	}
}

// DeciderFolder returns the folder that holds the deciders' sockets. That is the
// state folder itself, unless the decider runs as its own user, as the packaged one
// does: then it is a subfolder.
func DeciderFolder(dir string) string {
	inner := filepath.Join(dir, string(statedir.Decider))
	if hosts, _ := statedir.Hosts(inner, statedir.Decider); len(hosts) > 0 {
		return inner
	}
	return dir
}

func findLocal(dir string) (found []daemon, err error) {
	for _, kind := range []statedir.Daemon{statedir.Decider, statedir.Monitor} {
		dir := dir
		if kind == statedir.Decider {
			dir = DeciderFolder(dir)
		}
		hosts, err := statedir.Hosts(dir, kind)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		taken := 0
		for _, host := range hosts {
			files := statedir.FilesOf(dir, kind, host)
			if kind == statedir.Monitor && len(hosts) > maxMonitors {
				if _, runs := statedir.Holder(files.Lock()); !runs || taken == maxMonitors {
					continue
				}
			}
			taken++
			found = append(found, daemon{kind, host, func(ctx context.Context) (net.Conn, error) { return dialLocal(ctx, files) }})
		}
	}
	return found, nil
}

// errNotRunning is left out of a NoAnswerError's details, to which it would add
// nothing.
var errNotRunning = errors.New("it is not running")

func dialLocal(ctx context.Context, files statedir.Files) (net.Conn, error) {
	conn, err := statedir.Dial(ctx, "unix", files.Socket())
	if errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, fs.ErrNotExist) {
		return nil, errNotRunning
	} else if err != nil {
		return nil, err
	}
	return conn, nil
}

// Remote returns a client of a definition's deciders, over TLS.
func Remote(def *apptree.Definition, creds *keys.Credentials) *Client {
	var deciders []daemon
	for _, name := range def.Cluster.Deciders {
		deciders = append(deciders, daemon{statedir.Decider, name, func(ctx context.Context) (net.Conn, error) {
			return transport.DialClient(ctx, creds, name, def.Hosts[name].Endpoint())
		}})
	}
	return &Client{
		where:  "at the deciders' addresses",
		remedy: "check that the deciders run, and that --config and --keys are those of their cluster",
		find:   func() ([]daemon, error) { return deciders, nil },
	}
}
