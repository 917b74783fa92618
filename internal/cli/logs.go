package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/wait"
)

const (
	allLines = -1
	// piecesPerRound keeps a flood from one process from hiding the others.
	piecesPerRound = 16
	// unreachablePause is how long a host that could not be read is left alone.
	unreachablePause = time.Second
)

// logSource is the output of one process on one host.
type logSource struct {
	api.LogQuery
	// unread says that there may be more to read. incarnation is the process's
	// incarnation when unread was last updated.
	unread      bool
	incarnation uint64
	// skipToEnd says that the next read only finds the end of the log, and prints
	// nothing. That is for a host on which the process does not run now, but may
	// later.
	skipToEnd bool
	// partial is the start of a line whose newline has not come.
	partial []byte
}

// logReader is one run of `coppice logs`.
type logReader struct {
	logPrinter
	cluster *client.Client
	name    apptree.Name
	host    apptree.HostName
	lines   int
	digest  string
	places  api.Places
	sources map[[2]string]*logSource
	// failedAt is when each host that cannot be read was last tried.
	failedAt map[apptree.HostName]time.Time
}

func logsCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "logs NAME",
		Short: "Show the output of a process or application, from any host",
		Args:  arguments(1, 1),
	}
	follow := cmd.Flags().BoolP("follow", "f", false, "go on, through restarts and failovers")
	lines := cmd.Flags().StringP("lines", "n", "100", "begin with the last `N` lines of each process, or \"all\"")
	host := textFlag(cmd, "host", "", "show what it printed on this `HOST` (default: where it runs, or last ran)")
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, args []string) error {
		count, err := strconv.Atoi(*lines)
		if strings.EqualFold(*lines, "all") {
			count = allLines
		} else if err != nil || count < 0 {
			return usageError{fmt.Errorf("--lines is %q; give a number from 0, or \"all\"", *lines)}
		}
		r := &logReader{
			logPrinter: logPrinter{console: c}, cluster: cluster, name: apptree.Name(args[0]), host: apptree.HostName(*host), lines: count,
			sources: map[[2]string]*logSource{}, failedAt: map[apptree.HostName]time.Time{},
		}
		status, err := r.locate(ctx)
		switch {
		case err != nil:
			return err
		case *follow:
			return r.follow(ctx, status)
		}
		return r.show(ctx, status)
	})
}

// locate finds out where the processes run, and where they might.
func (r *logReader) locate(ctx context.Context) (*api.Status, error) {
	status, err := r.cluster.Status(ctx, r.name)
	if err != nil || r.places != nil && status.Digest == r.digest {
		return status, err
	}
	places, err := r.cluster.Places(ctx, r.name)
	if err != nil {
		return nil, err
	}
	r.places, r.digest, r.prefixed = places, status.Digest, len(status.Apps) > 0
	if r.host == "" {
		return status, nil
	}
	if !slices.ContainsFunc(status.Hosts, func(h api.Host) bool { return h.Name == r.host }) {
		return nil, failure(api.NoSuchName, "there is no host %q; `coppice status` lists them", r.host)
	}
	return status, nil
}

// sourcesOf lists the hosts on which a process may have printed. The current one
// comes last.
func (r *logReader) sourcesOf(process api.Process) (sources []*logSource, current apptree.HostName) {
	hosts, current := r.places[process.Name], process.Host
	if r.host != "" {
		hosts, current = nil, r.host
	}
	if current != "" {
		hosts = append(slices.DeleteFunc(slices.Clone(hosts), func(h apptree.HostName) bool { return h == current }), current)
	}
	for _, host := range hosts {
		key := [2]string{string(process.Name), string(host)}
		if r.sources[key] == nil {
			s := &logSource{LogQuery: api.LogQuery{Name: process.Name, Host: host, Lines: r.lines}, unread: true, incarnation: process.Incarnation}
			s.skipToEnd = current != "" && host != current
			r.sources[key] = s
		}
		sources = append(sources, r.sources[key])
	}
	return sources, current
}

// show prints what it can from every host, and then returns the first failure.
func (r *logReader) show(ctx context.Context, status *api.Status) (failed error) {
	for _, process := range status.Processes {
		sources, _ := r.sourcesOf(process)
		for _, s := range sources {
			if _, tried := r.failedAt[s.Host]; s.skipToEnd || tried {
				continue
			}
			err := r.readToEnd(ctx, s)
			if api.IsFailure(err, api.Unreachable) {
				r.failedAt[s.Host] = time.Now()
			} else if err != nil && !api.IsFailure(err, api.Refused) {
				return err
			}
			if failed == nil {
				failed = err
			}
		}
	}
	return failed
}

func (r *logReader) readToEnd(ctx context.Context, s *logSource) error {
	for left := r.lines; s.unread; {
		data, err := r.read(ctx, s)
		if err != nil {
			return err
		}
		// Stop after the requested number of lines, or a process that keeps printing
		// would keep the command going.
		if r.lines != allLines {
			end := 0
			for line := range bytes.Lines(data) {
				if left == 0 {
					break
				}
				end, left = end+len(line), left-bytes.Count(line, []byte("\n"))
			}
			data, s.unread = data[:end], s.unread && left > 0
		}
		if err := r.write(s, data); err != nil {
			return err
		}
	}
	return r.flush(s)
}

func (r *logReader) read(ctx context.Context, s *logSource) ([]byte, error) {
	query := s.LogQuery
	if s.skipToEnd {
		query.Lines = 0
	}
	piece, err := r.cluster.Log(ctx, query)
	if err != nil {
		return nil, err
	}
	s.Cursor, s.unread, s.skipToEnd = piece.Cursor, piece.More, false
	return piece.Data, nil
}

func (r *logReader) follow(ctx context.Context, status *api.Status) (err error) {
	for {
		busy := false
		if err == nil {
			busy, err = r.round(ctx, status)
		}
		if err != nil && !errors.Is(err, client.ErrNothingAnswers) {
			return err
		}
		if !busy {
			wait.Sleep(ctx, retryDelay) // the next request sees the end of ctx
		}
		status, err = r.locate(ctx)
	}
}

// round reads what is new on each process's current host. After a restart it first
// reads the process's other hosts, so that a failover loses no line and keeps their
// order. busy says that more is waiting.
func (r *logReader) round(ctx context.Context, status *api.Status) (busy bool, err error) {
	lost := map[apptree.HostName]bool{}
	for _, host := range status.Hosts {
		lost[host.Name] = status.Quorum && host.State != aggregate.Up
	}
	for _, process := range status.Processes {
		sources, current := r.sourcesOf(process)
		for _, s := range sources {
			if s.Host == current || current == "" {
				// If the end of this log was never found, start with its last lines and do
				// not skip them.
				s.unread, s.skipToEnd = true, false
			}
			s.unread, s.incarnation = s.unread || s.incarnation != process.Incarnation, process.Incarnation
			switch {
			case !s.unread:
			case lost[s.Host]:
				r.failed(s, fmt.Errorf("the monitor of %s is not heard", s.Host))
			case time.Since(r.failedAt[s.Host]) > unreachablePause:
				more, err := r.readSome(ctx, s)
				if busy = busy || more; err != nil {
					return false, err
				}
			}
		}
	}
	return busy, nil
}

func (r *logReader) readSome(ctx context.Context, s *logSource) (more bool, err error) {
	for range piecesPerRound {
		data, err := r.read(ctx, s)
		if api.IsFailure(err, api.Unreachable) || api.IsFailure(err, api.Refused) {
			r.failed(s, err)
			return false, nil
		} else if err != nil {
			return false, err
		}
		delete(r.failedAt, s.Host)
		if len(data) == 0 {
			return false, r.flush(s)
		}
		if err := r.write(s, data); err != nil || !s.unread {
			return false, err
		}
	}
	return true, nil
}

// failed notes that a host cannot be read, and warns once until it has been read
// again.
func (r *logReader) failed(s *logSource, err error) {
	if _, told := r.failedAt[s.Host]; !told && !s.skipToEnd {
		r.warn("%v; trying again", err)
	}
	r.failedAt[s.Host] = time.Now()
}
