package nscluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/rpc"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nshost"
)

// askWait is how long a daemon, which may be frozen, gets to answer.
const askWait = 2 * time.Second

// Host is a test host with Coppice's files on it. It may be used concurrently.
type Host struct {
	*nshost.Host
	// Config, Keys and State are its daemons' flags. They all log to LogPath.
	Config, Keys, State, LogPath string
	// Bin holds the coppice, monitor and decider that it runs.
	Bin string

	cluster *Cluster
}

// Define writes the host's definition file, with $APP and $DIR replaced.
func (h *Host) Define(text string) error {
	return os.WriteFile(h.Config, []byte(h.cluster.Expand(text)), 0o600)
}

// Files names a daemon's files.
func (h *Host) Files(daemon statedir.Daemon) statedir.Files {
	return statedir.FilesOf(h.State, daemon, apptree.HostName(h.Name))
}

// Daemons lists those that an administrator starts on this host.
func (h *Host) Daemons() []statedir.Daemon {
	if slices.Contains(h.cluster.Definition.Cluster.Deciders, apptree.HostName(h.Name)) {
		return []statedir.Daemon{statedir.Monitor, statedir.Decider}
	}
	return []statedir.Daemon{statedir.Monitor}
}

// StartDaemon starts a monitor or decider, and does not wait for it.
func (h *Host) StartDaemon(daemon statedir.Daemon, flags ...string) (pid int, err error) {
	argv := []string{h.binary(string(daemon)), "--host", h.Name, "--config", h.Config, "--keys", h.Keys, "--state", h.State}
	return h.Start(h.LogPath, append(argv, flags...)...)
}

// StartDaemons starts all of Daemons.
func (h *Host) StartDaemons() error {
	for _, daemon := range h.Daemons() {
		if _, err := h.StartDaemon(daemon); err != nil {
			return err
		}
	}
	return nil
}

// Boot powers a host on, and starts its daemons.
func (h *Host) Boot() error {
	if err := h.PowerOn(); err != nil {
		return err
	}
	return h.StartDaemons()
}

// PID returns that of a daemon, whoever started it, or zero while none runs.
func (h *Host) PID(daemon statedir.Daemon) int {
	pid, _ := statedir.Holder(h.Files(daemon).Lock())
	return pid
}

// SignalDaemon signals a daemon, and returns its pid.
func (h *Host) SignalDaemon(daemon statedir.Daemon, signal syscall.Signal) (pid int, err error) {
	if pid = h.PID(daemon); pid == 0 {
		return 0, fmt.Errorf("no %s runs on %s", daemon, h.Name)
	}
	return pid, h.Signal(pid, signal)
}

// EndDaemon signals a daemon, and waits until that process has given up its files.
func (h *Host) EndDaemon(daemon statedir.Daemon, signal syscall.Signal) error {
	pid, err := h.SignalDaemon(daemon, signal)
	if err != nil {
		return err
	}
	return await.Poll(func() error {
		if h.PID(daemon) == pid {
			return fmt.Errorf("the %s of %s still runs", daemon, h.Name)
		}
		return nil
	})
}

// Coppice runs the command on this host, with its state folder.
func (h *Host) Coppice(args ...string) (nshost.Result, error) {
	return h.Run(await.Limit, h.CoppiceArgv(args...)...)
}

// CoppiceArgv returns the command line that the method Coppice runs, for use with Start.
func (h *Host) CoppiceArgv(args ...string) []string {
	return append([]string{"env", "COPPICE_STATE=" + h.State, h.binary("coppice")}, args...)
}

// Ask puts a request to a daemon through its Unix socket, which no cut affects.
// It starts no process, and so is cheap enough for polling.
func (h *Host) Ask(daemon statedir.Daemon, request api.Request) (api.Response, error) {
	ctx, cancel := context.WithTimeout(context.Background(), askWait)
	defer cancel()
	conn, err := statedir.Dial(ctx, "unix", h.Files(daemon).Socket())
	if err != nil {
		return api.Response{}, err
	}
	defer conn.Close()
	response, err := rpc.Call(ctx, conn, request)
	if err == nil && response.Error != nil {
		err = response.Error
	}
	return response, err
}

// serves returns nil once a daemon has made its Unix socket. It looks from inside
// the host, where the state folder may be a mount of its own.
func (h *Host) serves(daemon statedir.Daemon) error {
	result, err := h.Run(await.Limit, "test", "-S", h.Files(daemon).Socket())
	if err == nil && result.Code != 0 {
		err = errors.New("it has no socket")
	}
	return err
}

// Status returns the cluster as one daemon knows it.
func (h *Host) Status(daemon statedir.Daemon) (*api.Status, error) {
	response, err := h.Ask(daemon, api.Request{Op: api.OpStatus})
	return response.Status, err
}

// Log returns what the host's daemons have logged.
func (h *Host) Log() string {
	text, _ := os.ReadFile(h.LogPath) // it is missing until one has started
	return string(text)
}
