package hostnet

import (
	"context"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/sys/clock"
)

const (
	// pollEvery bounds how late a lost carrier is seen, since the kernel may sit on
	// the news for a second. With flicker and headStart, it leaves half a second for a move.
	pollEvery = 100 * time.Millisecond
	// pollClosely is the pace while a change is seen that does not count yet.
	pollClosely = 25 * time.Millisecond
)

// Needs says what each process asks of the network.
type Needs map[apptree.Name]Need

// Lack says what the host lacks for a process, if that runs here and if it does
// not. The two differ only for a moment after a change.
type Lack struct{ Running, Standby string }

// Lacks holds the processes whose need is not met.
type Lacks map[apptree.Name]Lack

// Given picks the word that applies to each process.
func (l Lacks) Given(runs func(apptree.Name) bool) map[apptree.Name]string {
	words := map[apptree.Name]string{}
	for name, lack := range l {
		word := lack.Standby
		if runs(name) {
			word = lack.Running
		}
		if word != "" {
			words[name] = word
		}
	}
	return words
}

// NeedsOf returns those of the processes that may run on the host.
func NeedsOf(def *apptree.Definition, host apptree.HostName) Needs {
	needs := Needs{}
	for name, p := range def.Processes {
		if need := (Need{p.Address, p.Interface}); need != (Need{}) && slices.Contains(p.Hosts, host) {
			needs[name] = need
		}
	}
	return needs
}

// Watcher keeps saying what the host lacks. While there are no needs, it has no
// socket and never wakes.
type Watcher struct {
	log   *zap.Logger
	asked chan Needs
	found chan Lacks
}

// NewWatcher returns one that does nothing until Run.
func NewWatcher(log *zap.Logger) *Watcher {
	return &Watcher{log: log, asked: make(chan Needs, 1), found: make(chan Lacks, 1)}
}

// Follow replaces the needs. It never waits, and is for one goroutine.
func (w *Watcher) Follow(needs Needs) { replace(w.asked, needs) }

// Lacks brings the whole answer after each Follow, and whenever it changes. While
// the network cannot be read, the last answer stands.
func (w *Watcher) Lacks() <-chan Lacks { return w.found }

// replace puts a value in a channel with room for one, of which it is the only writer.
func replace[T any](c chan T, value T) {
	select {
	case <-c:
	default:
	}
	c <- value
}

// Run watches until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	var s survey
	defer s.close()
	var said Lacks
	var poll <-chan time.Time
	failing := false
	for {
		select {
		case <-ctx.Done():
			return
		case s.needs = <-w.asked:
			s.view, said = nil, nil
		case <-s.changed():
			s.view = nil
		case <-poll:
		}
		err := s.update()
		if err != nil && !failing {
			w.log.Warn("a lost interface or carrier goes unnoticed until the network can be read again", zap.Error(err))
		}
		failing = err != nil
		if lacks := s.lacks(); said == nil || !maps.Equal(lacks, said) {
			said = lacks
			replace(w.found, lacks)
		}
		poll = s.nextPoll()
	}
}

// survey is what a Watcher knows.
type survey struct {
	needs  Needs
	kernel *Kernel
	// view is nil when it must be read anew, and seen holds its answers.
	view     *View
	seen     map[Need]string
	verdicts map[Need]*verdicts
}

func (s *survey) close() {
	if s.kernel != nil {
		s.kernel.Close()
	}
	*s = survey{}
}

func (s *survey) changed() <-chan struct{} {
	if s.kernel == nil {
		return nil
	}
	return s.kernel.Changed()
}

// update changes no verdict if it fails.
func (s *survey) update() error {
	if len(s.needs) == 0 {
		s.close()
		return nil
	}
	if s.view == nil || s.kernel.outdated(s.view) {
		if err := s.look(); err != nil {
			return err
		}
	}
	now := clock.Now()
	for need, lack := range s.seen {
		if v := s.verdicts[need]; v != nil {
			v.running.see(now, lack)
			v.standby.see(now, lack)
		} else {
			s.verdicts[need] = firstVerdicts(now, lack)
		}
	}
	return nil
}

func (s *survey) look() (err error) {
	if s.kernel == nil {
		if s.kernel, err = Open(); err != nil {
			return err
		}
		s.verdicts = map[Need]*verdicts{}
	}
	if s.view, err = s.kernel.Look(); err != nil {
		return err
	}
	s.seen = map[Need]string{}
	for _, need := range s.needs {
		if _, known := s.seen[need]; !known {
			s.seen[need] = s.view.Lack(need)
		}
	}
	maps.DeleteFunc(s.verdicts, func(need Need, _ *verdicts) bool {
		_, needed := s.seen[need]
		return !needed
	})
	return nil
}

func (s *survey) lacks() Lacks {
	lacks := Lacks{}
	for name, need := range s.needs {
		if v := s.verdicts[need]; v != nil && (v.running.lack != "" || v.standby.lack != "") {
			lacks[name] = Lack{Running: v.running.lack, Standby: v.standby.lack}
		}
	}
	return lacks
}

func (s *survey) nextPoll() <-chan time.Time {
	if len(s.needs) == 0 {
		return nil
	}
	for _, v := range s.verdicts {
		if s.view != nil && (v.running.pending() || v.standby.pending()) {
			return time.After(pollClosely)
		}
	}
	return time.After(pollEvery)
}
