package chaos

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/nshost"
)

// fenceAgent leaves a request, which the world removes once the host is off.
const fenceAgent = `#!/bin/sh
set -e
request=$(mktemp "$(dirname "$0")/fence/$(sed -n 's/^nodename=//p').XXXXXX")
while test -e "$request"; do sleep 0.05; done
`

// maxLog is the size from which a host's log is rotated. One old part is kept.
const maxLog = 1 << 20

var (
	// crashLine begins the crash report of a Go program.
	crashLine = regexp.MustCompile(`(?m)^(panic|fatal error|SIG[A-Z]+): .*`)
	noThread  = "fatal error: newosproc"
)

// world inflicts and heals faults, and is the power switch of the fence agent.
type world struct {
	*nscluster.Cluster

	done     chan struct{}
	watchers sync.WaitGroup

	reading sync.Mutex
	tail    apptrace.Tail

	mu       sync.Mutex
	machines map[apptree.HostName]*machine
	// loss is the share of frames that is dropped until the healing.
	loss int
	// fences has every call of the agent, and fenced counts those that found the host on.
	fences []fence
	fenced int
	stalls stalls
	// addressServed is when a host that runs was last seen with the address and a carrier.
	addressServed time.Duration
	// statusesJudged counts the statuses that said "as wanted", and were judged.
	statusesJudged int
	// err is the first that a watcher met.
	err error
}

func newWorld(c *nscluster.Cluster) *world {
	w := &world{
		Cluster: c, tail: apptrace.Tail{Path: c.Path("trace"), Consume: true}, done: make(chan struct{}),
		machines: map[apptree.HostName]*machine{},
	}
	for _, name := range hosts {
		w.machines[name] = &machine{Host: c.Host(name), mounts: c.Path("mounts"), hungExecs: map[statedir.Daemon]func() error{}}
	}
	return w
}

func (w *world) start() error {
	run := strings.ReplaceAll(w.Expand("$APP"), `", "`, `" "`)
	err := errors.Join(
		os.Mkdir(w.Path("fence"), 0o700), os.WriteFile(w.Path("agent"), []byte(fenceAgent), 0o700),
		os.Mkdir(w.Path("mounts"), 0o700), os.MkdirAll(w.Path("ocf/resource.d/test"), 0o700),
		os.WriteFile(w.Path("ocf/resource.d/test/disk"), []byte(strings.ReplaceAll(w.Expand(diskAgent), "$RUN", run)), 0o700))
	if err != nil {
		return err
	}
	w.addressServed = apptrace.Now()
	w.watch(tick, w.checkHolders)
	w.watch(tick, w.watchMachines)
	w.watchers.Go(w.noteStalls)
	for _, name := range deciders {
		w.watchStatus(name)
	}
	return w.Start()
}

func (w *world) close() error {
	close(w.done)
	w.watchers.Wait()
	var errs []error
	for _, m := range w.machines {
		errs = append(errs, m.releaseExecs())
	}
	return errors.Join(w.err, errors.Join(errs...), w.Close())
}

func (w *world) readTrace() (apptrace.Trace, error) {
	w.reading.Lock()
	defer w.reading.Unlock()
	return w.tail.Read()
}

// inflict returns the fault as it struck, and reports whether it found its target.
func (w *world) inflict(f fault) (b hitFault, hit bool, err error) {
	trace, err := w.readTrace()
	if err != nil {
		return b, false, err
	}
	last, _ := trace.Name(f.process).Last()
	if f.aimed || f.kind == killProcess {
		f.host = apptree.HostName(last.Host)
	}
	b = hitFault{fault: f, at: apptrace.Now()}
	if f.kind == cutAll {
		err = w.cutAll(f.lasts)
		b.lasts = apptrace.Now() - b.at
		return b, true, err
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	m, other := w.machines[f.host], w.machines[f.other]
	b.young = b.at-m.monitorSince < settling
	switch hit = true; f.kind {
	case killProcess:
		if hit, err = m.hasRunning(last); hit {
			err = m.Signal(last.PID, syscall.SIGKILL)
		}
	case isolate:
		err = w.Net.Isolate(m.Host.Host)
	case cut:
		err = w.Net.Cut(m.Host.Host, other.Host.Host)
	case cutOneWay:
		err = w.Net.CutOneWay(m.Host.Host, other.Host.Host)
	case loss:
		w.loss, err = f.percent, w.Net.Loss(f.percent)
	case loseDNS:
		for _, h := range w.Hosts {
			err = errors.Join(err, h.SilenceDNS())
		}
	case slowStop:
		err = os.WriteFile(w.Path("slow-stop"), fmt.Appendln(nil, f.lasts.Seconds()), 0o600)
	default:
		hit, err = m.inflict(f)
	}
	if errors.Is(err, nshost.ErrUnsupported) && os.Getenv("CI") == "" {
		return b, false, nil
	}
	return b, hit, err
}

func (w *world) cutAll(span time.Duration) error {
	if err := w.Net.Loss(100); err != nil {
		return err
	}
	time.Sleep(span)
	return w.Net.Loss(w.loss)
}

// heal ends all faults, but for the lack of power.
func (w *world) heal() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.loss = 0
	errs := []error{w.Net.Heal(), os.RemoveAll(w.Path("slow-stop"))}
	for _, name := range hosts {
		errs = append(errs, w.machines[name].heal())
	}
	return errors.Join(errs...)
}

// restore boots the hosts that are off. A fence call may come after the healing.
func (w *world) restore() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	errs := []error{w.err}
	for _, name := range hosts {
		if m := w.machines[name]; m.off {
			m.off, m.booted = false, apptrace.Now()
			errs = append(errs, m.Boot())
		}
	}
	return errors.Join(errs...)
}

// trimLogs also fails if a daemon has panicked, which its restart would hide.
// No Go program can help dying if a task limit strikes while it starts.
func (w *world) trimLogs() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, name := range hosts {
		m := w.machines[name]
		text, err := os.ReadFile(m.LogPath)
		for _, line := range crashLine.FindAllString(string(text), -1) {
			if line != noThread || !m.hasLackedTasks {
				return fmt.Errorf("a daemon has crashed with %q; see %s", line, m.LogPath)
			}
		}
		if len(text) > maxLog {
			err = errors.Join(os.WriteFile(m.LogPath+".1", text, 0o600), os.Truncate(m.LogPath, 0))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
