package watchdog

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const usual = unix.WDIOF_MAGICCLOSE | unix.WDIOF_SETTIMEOUT

type fake struct {
	flags                           uint32
	stubborn                        bool
	seconds, shortest, longest      int
	optionsErr, timeoutErr, stopErr error

	written string
	closed  bool
}

func (f *fake) options() (uint32, error) { return f.flags, f.optionsErr }
func (f *fake) noWayOut() bool           { return f.stubborn }
func (f *fake) timeout() (int, error)    { return f.seconds, f.timeoutErr }
func (f *fake) stop() error              { return f.stopErr }
func (f *fake) write(b byte) error       { f.written += string(b); return nil }
func (f *fake) close() error             { f.closed = true; return nil }

func (f *fake) setTimeout(seconds int) error {
	if f.flags&unix.WDIOF_SETTIMEOUT == 0 {
		return unix.EOPNOTSUPP
	}
	f.seconds = min(max(seconds, f.shortest), cmp.Or(f.longest, 3600))
	return nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRefusedDevicesAreDisarmed(t *testing.T) {
	for want, f := range map[string]*fake{
		"only raises an alarm":      {flags: usual | unix.WDIOF_ALARMONLY},
		"when its feeder is killed": {flags: unix.WDIOF_SETTIMEOUT},
		"after 6s, not within 5s":   {flags: usual, shortest: 6},
		"after 1m0s, not within 5s": {flags: unix.WDIOF_MAGICCLOSE, seconds: 60},
		"reset the host early":      {flags: unix.WDIOF_MAGICCLOSE, seconds: 1},
		"not answer as a watchdog":  {optionsErr: unix.ENOTTY},
		"not tell its timeout (":    {flags: usual, timeoutErr: unix.EOPNOTSUPP},
		"not tell its timeout:":     {flags: unix.WDIOF_MAGICCLOSE},
	} {
		_, err := arm("fake", f, 5*time.Second)
		if err == nil || !strings.Contains(err.Error(), want) || f.written != "V" || !f.closed {
			t.Errorf("want %q and a magic close, got %v and %+v", want, err, f)
		}
	}
}

func TestFeedAndDisarm(t *testing.T) {
	for _, f := range []*fake{{flags: usual, seconds: 60}, {flags: unix.WDIOF_MAGICCLOSE, seconds: 5}} {
		d, err := arm("fake", f, 5900*time.Millisecond)
		must(t, err)
		must(t, errors.Join(d.Feed(), d.Disarm(), d.Disarm()))
		if err := d.Feed(); !errors.Is(err, fs.ErrClosed) {
			t.Errorf("Feed after Disarm: %v", err)
		}
		if !d.Real() || f.seconds != 5 || f.written != "..V" || !f.closed {
			t.Errorf("real %t, device %+v", d.Real(), f)
		}
	}
}

func TestNoWayOutStaysOpenToBeFed(t *testing.T) {
	for name, f := range map[string]*fake{
		"sysfs tells":       {flags: unix.WDIOF_SETTIMEOUT, stubborn: true},
		"only a stop tells": {flags: usual, stopErr: unix.EBUSY},
	} {
		d, err := arm("fake", f, time.Second)
		must(t, err)
		if err := d.Disarm(); !errors.Is(err, ErrNoWayOut) {
			t.Errorf("%s: Disarm: %v", name, err)
		}
		must(t, d.Feed())
		if f.written != ".." || f.closed {
			t.Errorf("%s: device %+v", name, f)
		}
	}
}

// A wrong timeout must not reset the host, nor take a reboot to correct.
func TestRefusedDeviceThatCannotStopIsKept(t *testing.T) {
	f := &fake{flags: usual, shortest: 6, stubborn: true}
	d, err := arm("fake", f, 5*time.Second)
	if d == nil || !errors.Is(err, ErrNoWayOut) || d.Timeout() != 6*time.Second {
		t.Fatalf("got %+v, %v", d, err)
	}
	must(t, errors.Join(d.Feed(), d.SetTimeout(7*time.Second)))
	if f.written != ".." || f.closed || f.seconds != 7 {
		t.Errorf("device %+v", f)
	}
}

func TestTimeoutIsTheDriversOwn(t *testing.T) {
	d, err := arm("fake", &fake{flags: usual, longest: 15}, 2*time.Minute)
	must(t, err)
	if d.Timeout() != 15*time.Second {
		t.Errorf("the timeout is %s", d.Timeout())
	}
}

func TestFileStandsIn(t *testing.T) {
	path := filepath.Join(t.TempDir(), "watchdog")
	must(t, os.WriteFile(path, []byte("earlier"), 0o600))
	d, err := Open(path, time.Millisecond)
	must(t, err)
	must(t, errors.Join(d.Feed(), d.Disarm()))
	if got, _ := os.ReadFile(path); string(got) != "earlier..V" || d.Real() {
		t.Errorf("the file holds %q, real %t", got, d.Real())
	}
}

func TestFIFOWithoutReaderNeverBlocks(t *testing.T) {
	path := filepath.Join(t.TempDir(), "watchdog")
	must(t, unix.Mkfifo(path, 0o600))
	d, err := Open(path, time.Second)
	must(t, err)
	capacity, err := unix.FcntlInt(uintptr(d.driver.(file).fd), unix.F_SETPIPE_SZ, 1)
	must(t, err)
	for range capacity + 1 {
		must(t, d.Feed())
	}
	must(t, d.Disarm())
}

func TestWrongPaths(t *testing.T) {
	dir := t.TempDir()
	for _, c := range []struct {
		path    string
		timeout time.Duration
		want    string
	}{
		{filepath.Join(dir, "missing"), time.Second, "no such device"},
		{dir, time.Second, "not a character device"},
		{os.DevNull, time.Second, "does not answer as a watchdog"},
		{os.DevNull, time.Second / 2, "1s or more"},
	} {
		if _, err := Open(c.path, c.timeout); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v: got %v", c, err)
		}
	}
}
