package up

import (
	"context"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/wait"
)

// lastEventsWait bounds how long the end of the run waits for the last events.
const lastEventsWait = 2 * time.Second

// followEvents shows the events from now on. When it is stopped, it shows the
// remaining ones, up to log entry *end at least. It has to wait for that entry,
// since the decider that it follows may be behind the one that reported the halt.
// *end is read only after the stop.
func followEvents(dir string, screen *screen, end *uint64) task {
	cluster, began := client.Local(dir), time.Now()
	var seen uint64
	show := func(ctx context.Context, follow bool) {
		// An error means that no daemon answers, and the fleet reports on dead daemons.
		_ = cluster.EachEvent(ctx, &seen, follow, func(event api.Event) error {
			if event.Time.Before(began) {
				return nil
			}
			began = time.Time{} // all that follow are new, whatever the wall clock does
			return screen.put(ctx, Line{Event: &event})
		})
	}
	return start(func(ctx context.Context) {
		defer cluster.Close()
		for wait.Sleep(ctx, client.Pace) {
			show(ctx, true)
		}
		last, cancel := context.WithTimeout(context.Background(), lastEventsWait)
		defer cancel()
		status, err := cluster.Status(last, "")
		for err == nil && status.Index < *end {
			status, err = cluster.NextStatus(last, "", status)
		}
		show(last, false)
	})
}
