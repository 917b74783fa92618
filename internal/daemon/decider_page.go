package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sort"
	"strconv"
	"time"

	"go.uber.org/zap"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/wait"
	"coppice/recovery"
)

const (
	shownVectors = 48
	shownEvents  = 200
	// listenAgain is the pause between attempts to get the page's address.
	listenAgain = time.Second
)

// Page serves HTTP on a listener until ctx ends. A program passes it in, so
// that the monitor, which runs itself for each process it starts, links none of it.
type Page func(ctx context.Context, listener net.Listener, look func(context.Context) (*api.Overview, error)) error

// CheckHTTP checks the value of the flag --http, which may be empty.
func CheckHTTP(address string) error {
	_, port, _ := net.SplitHostPort(address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil && address != "" {
		return fmt.Errorf("--http is %q; give an address and a port, like 127.0.0.1:7480, or :7480 for every interface", address)
	}
	return nil
}

// servePage keeps trying, since a page that cannot be served is no reason to lose a decider.
func (d *deciderShell) servePage() {
	look := func(context.Context) (*api.Overview, error) {
		if overview := d.overview(); overview != nil {
			return overview, nil
		}
		return nil, errors.New("the decider is stopping")
	}
	for told := ""; d.ctx.Err() == nil; wait.Sleep(d.ctx, listenAgain) {
		listener, err := net.Listen("tcp", d.options.HTTP)
		if err == nil {
			d.log.Info("serving the page, /metrics and /healthz", zap.String("url", fmt.Sprintf("http://%s/", listener.Addr())))
			err = d.options.Page(d.ctx, listener, look)
		}
		if err != nil && err.Error() != told {
			told = err.Error()
			d.log.Error("cannot serve the page, and keeps trying; free the address, or give another with --http", zap.Error(err))
		}
	}
}

// overview returns nil if the decider is stopping.
func (d *deciderShell) overview() (o *api.Overview) {
	d.call(func() {
		last := d.core.LastEvent()
		o = &api.Overview{Status: d.core.Status("").Status, Events: d.core.Events(last - min(last, shownEvents)), Alerts: d.alerts.Counts()}
		if planner := d.core.Planner(); planner != nil {
			o.History = recentHistory(planner.State())
		}
	})
	return o
}

func recentHistory(state *recovery.State) api.History {
	matrix := state.History
	hidden := max(0, len(matrix.Rows)-shownVectors)
	base := matrix.Base
	if hidden > 0 {
		base, _ = matrix.VectorAt(matrix.Rows[hidden-1].Index) // it has that row
	}
	history := api.History{Base: statesOf(base)}
	for _, row := range matrix.Rows[hidden:] {
		vector := api.Vector{Index: row.Index, Changes: statesOf(row.Changes)}
		events := state.Events
		if i := sort.Search(len(events), func(i int) bool { return events[i].Index >= row.Index }); i < len(events) && events[i].Index == row.Index {
			vector.Time = api.WallTime(events[i].Wall)
		}
		history.Vectors = append(history.Vectors, vector)
	}
	return history
}

func statesOf(vector aggregate.Vector[apptree.Name]) map[apptree.Name]aggregate.State {
	states := make(map[apptree.Name]aggregate.State, len(vector))
	for name, view := range vector {
		states[name] = view.State
	}
	return states
}
