// Package watchdog feeds a Linux watchdog device, which resets the host once feeding
// stops.
//
// Other hosts rely on that reset when they take over this host's processes. So Open
// accepts a device only if it resets the host within the timeout, even when the
// feeding process is killed. The guard opens and feeds it.
package watchdog

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// ErrNoWayOut says that the driver cannot be stopped once it is armed.
var ErrNoWayOut = errors.New("the driver has nowayout set, so the host resets unless it is fed")

var errTooShort = errors.New("a device counts whole seconds: give a timeout of 1s or more")

const (
	keepAlive  = '.'
	magicClose = 'V'
)

// driver is an open device, a stand-in for one, or a test's fake.
type driver interface {
	options() (uint32, error)
	noWayOut() bool
	setTimeout(seconds int) error
	timeout() (seconds int, err error)
	stop() error
	write(b byte) error
	close() error
}

// Device is an armed watchdog. It stays armed if the process dies, and the
// kernel then feeds it once more.
type Device struct {
	path   string
	real   bool
	driver driver // nil once disarmed
	// timeout is the one in force, which a driver may make shorter than was asked.
	timeout time.Duration
}

// Open arms the watchdog so that it resets the host at most timeout after the
// last Feed, or refuses a device that cannot promise that. Opening is what arms
// it, so a refused device that cannot be stopped is returned beside the error,
// and must be fed.
//
// A file or FIFO is a stand-in that resets nothing. It receives "." for each
// feed, the first from Open, and "V" when it is disarmed.
func Open(path string, timeout time.Duration) (*Device, error) {
	d, err := open(path, timeout)
	if err != nil {
		err = fmt.Errorf("watchdog %s: %w", path, err)
	}
	return d, err
}

func open(path string, timeout time.Duration) (*Device, error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errors.New("no such device: load the driver of this host's watchdog, or correct the path")
	} else if err != nil {
		return nil, err
	}
	isDevice := info.Mode()&fs.ModeCharDevice != 0
	switch {
	case !isDevice && !info.Mode().IsRegular() && info.Mode()&fs.ModeNamedPipe == 0:
		return nil, errors.New("not a character device: give a path such as /dev/watchdog")
	case isDevice && timeout < time.Second:
		return nil, errTooShort
	}
	file, err := openFile(path, info.Mode())
	if errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("%w: another program holds it, perhaps systemd (RuntimeWatchdogSec)", err)
	} else if err != nil {
		return nil, err
	}
	if isDevice {
		return arm(path, file, timeout)
	}
	if err := file.write(keepAlive); err != nil {
		return nil, errors.Join(err, file.close())
	}
	return &Device{path: path, driver: file, timeout: timeout}, nil
}

// arm configures a device, which opening has already started.
func arm(path string, dr driver, timeout time.Duration) (*Device, error) {
	// Until the driver tells its timeout, only the shortest is safe to assume.
	d := &Device{path: path, real: true, driver: dr, timeout: time.Second}
	err := d.configure(timeout)
	if err == nil {
		return d, nil
	}
	switch failed := d.disarm(); {
	case errors.Is(failed, ErrNoWayOut):
		return d, fmt.Errorf("%w; it is armed now: %w", err, failed)
	case failed != nil:
		return nil, fmt.Errorf("%w; it may still be armed: %w", err, failed)
	}
	return nil, err
}

func (d *Device) configure(timeout time.Duration) error {
	options, err := d.driver.options()
	switch {
	case err != nil:
		return fmt.Errorf("it does not answer as a watchdog (%w): give a path such as /dev/watchdog", err)
	case options&unix.WDIOF_ALARMONLY != 0:
		return errors.New("it only raises an alarm and does not reset the host: use another watchdog, or a fence agent")
	case options&unix.WDIOF_MAGICCLOSE == 0 && !d.driver.noWayOut():
		return errors.New("it would stop when its feeder is killed: load its driver with nowayout=1, or use another watchdog")
	}
	// A driver may round up or have a fixed timeout. Only what it reports counts.
	setErr := d.driver.setTimeout(int(timeout / time.Second))
	seconds, err := d.driver.timeout()
	actual := time.Duration(seconds) * time.Second
	if err == nil && actual > 0 {
		d.timeout = actual
	}
	switch {
	case err != nil:
		return fmt.Errorf("it does not tell its timeout (%w): use another watchdog", err)
	case actual <= 0:
		return errors.New("it does not tell its timeout: use another watchdog")
	case actual > timeout:
		return fmt.Errorf("it resets the host after %s, not within %s: set the watchdog's timeout to %s", actual, timeout, actual)
	case setErr != nil && actual < timeout.Truncate(time.Second):
		return fmt.Errorf("it cannot wait %s (%w) and would reset the host early: set the watchdog's timeout to %s", timeout, setErr, actual)
	}
	return d.driver.write(keepAlive)
}

// SetTimeout changes the timeout and feeds the device, which stays armed even if it refuses.
func (d *Device) SetTimeout(timeout time.Duration) (err error) {
	switch {
	case d.driver == nil:
		err = fs.ErrClosed
	case !d.real:
		d.timeout, err = timeout, d.driver.write(keepAlive)
	case timeout < time.Second:
		err = errTooShort
	default:
		err = d.configure(timeout)
	}
	if err != nil {
		return fmt.Errorf("watchdog %s: %w", d.path, err)
	}
	return nil
}

// Path returns what Open was given.
func (d *Device) Path() string { return d.path }

// Timeout returns how long the device really waits for a feed.
func (d *Device) Timeout() time.Duration { return d.timeout }

// Real reports whether this is a device, and not a stand-in.
func (d *Device) Real() bool { return d.real }

// Feed restarts the countdown.
func (d *Device) Feed() error {
	err := fs.ErrClosed
	if d.driver != nil {
		err = d.driver.write(keepAlive)
	}
	if err != nil {
		return fmt.Errorf("feed watchdog %s: %w", d.path, err)
	}
	return nil
}

// Disarm stops the countdown and closes the device. With ErrNoWayOut it stays
// open, and must still be fed.
func (d *Device) Disarm() error {
	if err := d.disarm(); err != nil {
		return fmt.Errorf("disarm watchdog %s: %w", d.path, err)
	}
	return nil
}

func (d *Device) disarm() error {
	dr := d.driver
	if dr == nil {
		return nil
	}
	// A close does not report that the device is still running, so try to stop it first.
	// A driver that has no stop still obeys the magic close character.
	if dr.noWayOut() || errors.Is(dr.stop(), unix.EBUSY) {
		return ErrNoWayOut
	}
	d.driver = nil
	return errors.Join(dr.write(magicClose), dr.close())
}
