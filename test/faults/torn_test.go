package faults

import (
	"bytes"
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/recovery"
)

type damage func(store []byte) []byte

var damages = map[string]damage{
	"emptied":   func([]byte) []byte { return nil },
	"truncated": func(store []byte) []byte { return store[:3*os.Getpagesize()] },
	// One letter of the stored definition: bbolt itself would not notice.
	"corrupted": func(store []byte) []byte { return bytes.ReplaceAll(store, []byte("pinned"), []byte("pinnee")) },
}

func forEachDamage(t *testing.T, test func(*cluster, damage)) {
	for name, tear := range damages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(prepare(t, usualBinaries, ""), tear)
		})
	}
}

// refuses damages the store of a dead daemon, which must then name the remedy
// and leave the file alone. It follows the remedy's first step.
func (c *cluster) refuses(h *host, daemon statedir.Daemon, tear damage, remedy string) {
	c.T.Helper()
	path := h.Files(daemon).Store()
	whole, err := os.ReadFile(path)
	c.Must(err)
	torn := tear(whole)
	c.Must(os.WriteFile(path, torn, 0o600))
	c.Exits(h, c.launch(h, daemon), 1)
	c.Contains(h.Log(), path+": damaged", remedy)
	after, err := os.ReadFile(path)
	if c.Must(err); !bytes.Equal(after, torn) {
		c.T.Fatal("the refused store was changed")
	}
	c.Must(os.Rename(path, path+".damaged"))
}

// Only h1 and h3 know of a stop. Were h3 to vote after forgetting it, h2 and h3
// would be a majority for a history without it.
func TestTornDeciderStore(t *testing.T) {
	t.Parallel()
	forEachDamage(t, func(c *cluster, tear damage) {
		mark := c.start()
		c.Must(c.h2.EndDaemon(decider, syscall.SIGKILL))
		c.order(c.h3, recovery.Stop, "pinned")
		c.Status.AwaitProcess("pinned", aggregate.Down, "")
		c.Must(c.h3.EndDaemon(decider, syscall.SIGKILL), c.h1.EndDaemon(decider, syscall.SIGKILL))
		c.launch(c.h2, decider)
		c.refuses(c.h3, decider, tear, "move it away, start the decider, and run `coppice readmit h3`")
		c.launch(c.h3, decider)
		c.Status.AwaitAt(c.h2, "h2 hears h3", func(s *api.Status) bool {
			return s.Deciders[2].State == aggregate.Untrusted && strings.Contains(s.Deciders[2].Reason, "readmit h3")
		})
		c.Apps.AwaitGone(c.Apps.CopyOf("movable")) // h3 grants no lease either
		for _, h := range []*host{c.h2, c.h3} {
			var refusal *api.Error
			if err := c.submit(h, recovery.Start, "pinned"); !errors.As(err, &refusal) || refusal.Failure != api.NoQuorum {
				c.T.Fatalf("a command at %s gives %v, want no quorum", h.Name, err)
			}
		}

		c.launch(c.h1, decider)
		c.Must(await.Poll(func() error {
			result, err := c.h1.Coppice("readmit", "h3")
			if err == nil && result.Code != 0 {
				err = errors.New(result.Stderr)
			}
			return err
		}))
		c.awaitInTouch()
		c.Must(c.h1.EndDaemon(decider, syscall.SIGKILL))
		c.order(c.h3, recovery.Resume, "pinned")
		status, err := c.h3.Status(decider)
		if c.Must(err); !processIn(status, "pinned").Held {
			c.T.Error("the stop is forgotten")
		}
		c.Apps.NotStarted(mark, "pinned")
	})
}

func TestTornMonitorStore(t *testing.T) {
	t.Parallel()
	forEachDamage(t, func(c *cluster, tear damage) {
		mark := c.start()
		c.Must(c.h1.EndDaemon(monitor, syscall.SIGKILL))
		c.refuses(c.h1, monitor, tear, "move it away and start the monitor")
		c.Apps.Undisturbed(mark, 0, "pinned")
		c.launch(c.h1, monitor)
		c.Apps.AwaitEvent(mark, "pinned", apptrace.Ready)
		c.Apps.AwaitEvent(mark, "movable", apptrace.Ready)
		c.awaitInTouch()
		// An old copy that had survived would tick meanwhile, and fail the last check.
		c.Apps.Undisturbed(apptrace.Now(), time.Second/2, "pinned", "movable")
	})
}
