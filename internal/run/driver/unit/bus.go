package unit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"

	"coppice/internal/sys/backoff"
)

const (
	// The private socket needs no dbus-daemon, so it serves through boot and shutdown.
	privateSocket = "unix:path=/run/systemd/private"
	bootedMark    = "/run/systemd/system"

	service             = "org.freedesktop.systemd1"
	managerPath         = "/org/freedesktop/systemd1"
	managerInterface    = service + ".Manager"
	unitInterface       = service + ".Unit"
	serviceInterface    = service + ".Service"
	propertiesInterface = "org.freedesktop.DBus.Properties"

	// callLimit outlasts a daemon-reload on a busy host.
	callLimit = 30 * time.Second
)

// handshakeLimits are the time limits of the tries to connect. A handshake now and then
// gets no answer, so the first are short.
var handshakeLimits = backoff.Doubling{First: 200 * time.Millisecond, Max: 6400 * time.Millisecond}

// bus is the connection to systemd. It dials when it is first used, and again after a loss.
type bus struct {
	ctx     context.Context
	close   context.CancelFunc
	dialing lock
	current *connection

	mu    sync.Mutex
	feeds map[dbus.ObjectPath]map[*feed]bool
}

// connection carries calls and signals in one stream, so that they have an order.
type connection struct {
	*systemd.Conn
	raw        *dbus.Conn
	generation int
	hangUp     context.CancelFunc
}

func newBus() *bus {
	b := &bus{dialing: newLock(), feeds: map[dbus.ObjectPath]map[*feed]bool{}}
	b.ctx, b.close = context.WithCancel(context.Background())
	return b
}

// usable says why this process can run no unit at all.
func usable() error {
	if _, err := os.Stat(bootedMark); err != nil {
		return refuse("this host does not run systemd; use `command` in place of `unit`")
	}
	if os.Geteuid() != 0 {
		return refuse("only root can run units; run the monitor as root, or use `command` in place of `unit`")
	}
	return nil
}

func (b *bus) connect(ctx context.Context) (c *connection, err error) {
	err = b.dialing.with(ctx, func() error {
		generation := 1
		if c = b.current; c != nil {
			if generation = c.generation + 1; c.raw.Connected() {
				return nil
			}
		}
		if err := usable(); err != nil {
			return err
		}
		for limit := handshakeLimits.First; ; limit = handshakeLimits.Next(limit) {
			var err error
			if c, err = b.dial(ctx, limit, generation); err == nil {
				b.current = c
				return nil
			}
			if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil || limit == handshakeLimits.Max {
				return fmt.Errorf("systemd does not answer: %w", err)
			}
		}
	})
	return c, err
}

func (b *bus) dial(ctx context.Context, limit time.Duration, generation int) (*connection, error) {
	life, hangUp := context.WithCancel(b.ctx)
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	keepOpen := context.AfterFunc(ctx, hangUp)
	c := &connection{generation: generation, hangUp: hangUp}
	signals := make(chan *dbus.Signal, 64)
	err := c.greet(life, signals)
	if !keepOpen() {
		err = ctx.Err()
	}
	if err != nil {
		hangUp()
		return nil, err
	}
	go b.route(c, signals)
	return c, nil
}

func (c *connection) greet(life context.Context, signals chan *dbus.Signal) (err error) {
	// The default handler may reorder signals.
	c.raw, err = dbus.Dial(privateSocket, dbus.WithContext(life), dbus.WithSignalHandler(dbus.NewSequentialSignalHandler()))
	if err != nil {
		return err
	}
	if err := c.raw.Auth([]dbus.Auth{dbus.AuthExternal(strconv.Itoa(os.Geteuid()))}); err != nil {
		return err
	}
	c.raw.Signal(signals)
	if c.Conn, err = systemd.NewConnection(func() (*dbus.Conn, error) { return c.raw, nil }); err != nil {
		return err
	}
	return c.Subscribe()
}

// call runs f on a connection. One that stays silent for too long is dropped.
func (b *bus) call(ctx context.Context, f func(context.Context, *connection) error) error {
	c, err := b.connect(ctx)
	if err != nil {
		return err
	}
	defer time.AfterFunc(callLimit, c.hangUp).Stop()
	// A write to a full socket does not heed ctx.
	done := make(chan error, 1)
	go func() { done <- f(ctx, c) }()
	select {
	case err = <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// ask is call with a result.
func ask[T any](ctx context.Context, b *bus, f func(context.Context, *connection) (T, error)) (result T, err error) {
	results := make(chan T, 1)
	err = b.call(ctx, func(ctx context.Context, c *connection) error {
		value, err := f(ctx, c)
		results <- value
		return err
	})
	if err == nil {
		result = <-results
	}
	return result, err
}

func pathOf(unit string) dbus.ObjectPath {
	return dbus.ObjectPath(managerPath + "/unit/" + systemd.PathBusEscape(unit))
}

// snapshot is all properties of a unit, and their place among the signals.
type snapshot struct {
	properties properties
	at         stamp
}

// read loads the unit if need be.
func (b *bus) read(ctx context.Context, unit string) (snapshot, error) {
	return ask(ctx, b, func(ctx context.Context, c *connection) (snapshot, error) {
		var all map[string]dbus.Variant
		call := c.raw.Object(service, pathOf(unit)).CallWithContext(ctx, propertiesInterface+".GetAll", 0, "")
		err := call.Store(&all)
		return snapshot{all, stamp{c.generation, call.ResponseSequence}}, err
	})
}

// stop queues a stop. In a hurry it waits for no other unit, and stops none.
func (b *bus) stop(ctx context.Context, unit string, hurry bool) error {
	mode := "replace"
	if hurry {
		mode = "ignore-dependencies"
	}
	err := b.call(ctx, func(ctx context.Context, c *connection) error {
		_, err := c.StopUnitContext(ctx, unit, mode, nil)
		return err
	})
	var answer dbus.Error
	switch {
	case !errors.As(err, &answer):
		return err
	case answer.Name == service+".NoSuchUnit":
		return nil
	}
	return refuse("systemd will not stop %s: %v", unit, err)
}

func (b *bus) reload(ctx context.Context) error {
	return b.call(ctx, func(ctx context.Context, c *connection) error { return c.ReloadContext(ctx) })
}

// controlGroup returns the cgroup of a service, or that in which the manager keeps all others.
func (b *bus) controlGroup(ctx context.Context, object dbus.ObjectPath, iface string) (string, error) {
	return ask(ctx, b, func(ctx context.Context, c *connection) (path string, err error) {
		err = c.raw.Object(service, object).CallWithContext(ctx, propertiesInterface+".Get", 0, iface, "ControlGroup").Store(&path)
		return path, err
	})
}
