package up

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"coppice/internal/net/client"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
)

// hangLimit is how long a monitor may be silent before it is killed.
const hangLimit = 4 * time.Second

func (f *fleet) stopAllProcesses(ctx context.Context) error {
	monitors := f.of(statedir.Monitor)
	errs := make([]error, len(monitors))
	var all sync.WaitGroup
	for i, monitor := range monitors {
		all.Go(func() { errs[i] = f.stopProcesses(ctx, monitor) })
	}
	all.Wait()
	return errors.Join(errs...)
}

// stopProcesses has a monitor stop its processes, and returns when it says that none
// is left. A monitor that hangs is killed, and its successor is asked.
func (f *fleet) stopProcesses(ctx context.Context, monitor *child) error {
	ask := func(request func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(ctx, hangLimit)
		defer cancel()
		return request(ctx)
	}
	stopAll := func(ctx context.Context) error { return client.StopAll(ctx, f.folder.dir, monitor.host) }
	ping := func(ctx context.Context) error { return client.Ping(ctx, f.folder.dir, monitor.host) }
	for monitor.failures.Store(0); ; {
		monitor.signal(syscall.SIGCONT)
		err := ask(stopAll)
		if err == nil {
			return nil
		}
		// A stop may rightly take longer than hangLimit. The monitor hangs only if it
		// does not answer a ping either.
		if errors.Is(err, context.DeadlineExceeded) && errors.Is(ask(ping), context.DeadlineExceeded) {
			f.screen.note("%s hangs, so it is killed", monitor)
			monitor.signal(syscall.SIGKILL)
		}
		if f.folder.removed() && f.folder.mend() != nil {
			return fmt.Errorf("the state folder %s has been removed", f.folder.dir)
		}
		if wait.IsClosed(monitor.restarter.done) || monitor.failures.Load() >= maxFailures {
			return fmt.Errorf("%s cannot start (its log is %s)", monitor, monitor.logPath())
		}
		if !wait.Sleep(ctx, client.Pace) {
			return ctx.Err()
		}
	}
}
