package drivertest

import (
	"context"
	"errors"
	"syscall"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/run/driver"
	"coppice/internal/testing/await"
)

// signalCounter adds a byte to the file "signals" at each SIGUSR1. Its child would die of one.
const signalCounter = `trap 'echo >> signals' USR1; sleep 600 & echo $! > child; echo $$ > pid; while :; do wait; done`

// startTaught reports whether the kind has the optional interfaces. If not, order must say so.
func (c *trial) startTaught(order func() error) bool {
	if c.teach != nil {
		c.teach()
		c.start()
		c.IdentityIn("pid")
		return true
	}
	c.start()
	if err := order(); !errors.As(err, new(driver.Unsupported)) {
		c.Errorf("a kind without the means answers %v", err)
	}
	c.stopAndRefuse(order)
	return false
}

func (c *trial) stopAndRefuse(order func() error) {
	c.Order(job.Terminate, c.id)
	c.expectEnd()
	if err := order(); !errors.Is(err, driver.ErrNotRunning) {
		c.Errorf("a job that has ended answers %v", err)
	}
}

func reloads(c *trial) {
	reloadWithin := func(limit time.Duration) error {
		ctx, cancel := context.WithTimeout(context.Background(), limit)
		defer cancel()
		return c.Reload(ctx, c.id)
	}
	reload := func() error { return reloadWithin(Patience) }
	if !c.startTaught(reload) {
		return
	}
	main := c.IdentityIn("pid")
	c.Write("reload", "exit 1")
	if err := reload(); err == nil {
		c.Error("a failed reload is called done")
	}
	c.Reopen()
	c.adopt()
	c.expect(job.Ready)
	c.Write("reload", "echo >> reloads")
	if Must(c, reload()); c.Size("reloads") != 1 {
		c.Errorf("it was asked %d times", c.Size("reloads"))
	}
	c.Write("reload", "exec sleep 600")
	if err := reloadWithin(200 * time.Millisecond); err == nil {
		c.Error("a reload that hangs is called done")
	}
	if !Running(main) || !c.runs() {
		c.Error("it has not outlived its reloads")
	}
	c.stopAndRefuse(reload)
}

func takesASignal(c *trial) {
	signal := func() error { return c.Signal(context.Background(), c.id, syscall.SIGUSR1) }
	if !c.startTaught(signal) {
		return
	}
	child := c.IdentityIn("child")
	Must(c, signal())
	await.Until(c, "it has got the signal", func() bool { return Exists(c.Path("signals")) && c.Size("signals") == 1 })
	if !Running(child) {
		c.Error("its child has got the signal too")
	}
	c.stopAndRefuse(signal)
}
