package runner

import (
	"context"
	"errors"
	"os"
	"strconv"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/gate"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

func (t *task) notifies() bool {
	return t.spec.Ready.Kind == apptree.ReadyNotify || t.spec.Heartbeat > 0
}

func (t *task) notifyAddress() string { return "@coppice/" + t.marker }

func (t *task) notifyVariables() map[string]string {
	if !t.notifies() {
		return nil
	}
	variables := map[string]string{"NOTIFY_SOCKET": t.notifyAddress()}
	if t.spec.Heartbeat > 0 {
		variables["WATCHDOG_USEC"] = strconv.FormatInt(t.spec.Heartbeat.Microseconds(), 10)
	}
	return variables
}

// withWatchdogPID says whose heartbeat is expected. Below a shell or a launcher
// that is not known, and a wrong pid would make a library send none.
func (t *task) withWatchdogPID(plan gate.Plan) gate.Plan {
	inShell := len(plan.Command) > 1 && plan.Command[0] == "/bin/sh" && plan.Command[1] == "-c"
	if t.spec.Heartbeat == 0 || t.spec.Pidfile != "" || inShell {
		return plan
	}
	return withVariables(plan, "WATCHDOG_PID="+strconv.Itoa(t.handle.Main.PID))
}

func (r *Runner) takeKept(id job.ID) *os.File {
	r.mu.Lock()
	defer r.mu.Unlock()
	kept := r.kept[id]
	delete(r.kept, id)
	return kept
}

// openSocket gives a new job its notify socket, unless an earlier try has.
func (t *task) openSocket() (err error) {
	if !t.notifies() || t.socket != nil {
		return nil
	}
	if t.socket, err = detector.ListenNotify(t.notifyAddress()); err != nil {
		return err
	}
	if err = t.keepSocket(); err != nil {
		t.socket.Close()
		t.socket = nil
	}
	return err
}

// keepSocket has the socket held, so that no notice is lost while no monitor runs.
func (t *task) keepSocket() error {
	if t.r.cfg.Keep == nil {
		return nil
	}
	duplicate, err := t.socket.File()
	if err == nil {
		t.r.cfg.Keep(t.id, duplicate)
	}
	return err
}

// resumeSocket gives an adopted job its notify socket back. It gives up only when
// the job has ended or is to stop: unheard, a healthy one would be taken for hung.
func (t *task) resumeSocket(kept *os.File) {
	if !t.notifies() {
		return
	}
	// The name stays taken for a moment if its last holder is still exiting.
	const moment = 100 * time.Millisecond
	var pause backoff
	for err := t.rebind(kept); err != nil; err = t.rebind(kept) {
		if lack := shortage.Behind(err); lack != "" {
			t.unobserved(t.stopping, byNotices, string(lack))
		} else if t.main == nil || t.main.Ended() {
			break
		} else if pause.last > moment {
			t.unobserved(t.stopping, byNotices, err.Error()+"; end the process that holds that socket, or restart this one")
		}
		if !pause.wait(t.stopping) {
			break
		}
	}
	t.unobserved(t.r.ctx, byNotices, "")
}

func (t *task) rebind(kept *os.File) (err error) {
	if t.socket == nil && kept != nil {
		if t.socket, err = detector.ResumeNotify(t.notifyAddress(), kept); shortage.Behind(err) != "" {
			return err
		}
	}
	if t.socket == nil {
		if t.socket, err = detector.ListenNotify(t.notifyAddress()); err != nil {
			return err
		}
	}
	return t.keepSocket()
}

// listen turns notices into news until the socket is closed. It reads on after
// the main process has ended, so that no sender is left blocked.
func (t *task) listen(ctx context.Context, socket *detector.NotifySocket) {
	h := hearing{t: t, period: t.spec.Heartbeat}
	for failing := false; ; {
		err := h.take(ctx, socket, h.hear)
		switch {
		case errors.Is(err, os.ErrClosed):
			return
		case err != nil:
			failing = true
			if t.unobserved(ctx, byNotices, err.Error()); !wait.Sleep(ctx, 10*time.Millisecond) {
				return
			}
		case failing:
			failing = false
			t.unobserved(ctx, byNotices, "")
		}
	}
}

// catchUp puts into the memo what a job has said while no monitor was running.
func (t *task) catchUp() {
	h := hearing{t: t}
	for began := time.Now(); t.socket.Pending() && time.Since(began) < time.Second; {
		_ = h.take(t.stopping, t.socket, func(context.Context, detector.Notice, detector.Identity) {}) // it is tried again
	}
}

// awaitHeard returns once listen has gone past all that was sent so far. A
// member that never falls silent gets a second.
func (t *task) awaitHeard() {
	began := time.Now()
	repeat(t.r.ctx, time.Millisecond, func() bool {
		if t.placing.Load() {
			began = time.Now()
		}
		return !t.socket.Pending() || time.Since(began) > time.Second
	})
}

// take removes a datagram from the socket only when what it says is in the memo,
// so the monitor's death loses nothing. hear also gets the member that it names.
func (h *hearing) take(ctx context.Context, socket *detector.NotifySocket, hear func(context.Context, detector.Notice, detector.Identity)) error {
	notice, from, err := socket.Peek()
	if err != nil {
		return err
	}
	if named, believed := h.vet(ctx, notice, from); believed {
		h.note(notice, named)
		hear(ctx, notice, named)
	}
	if err := h.t.r.ctx.Err(); err != nil {
		return os.ErrClosed // it may not have been vetted, and is the next monitor's
	}
	_, _, err = socket.Receive()
	return err
}

// vet reports whether a notice is to be believed, and whom its MAINPID names if that is news.
func (h *hearing) vet(ctx context.Context, notice detector.Notice, from detector.Sender) (named detector.Identity, believed bool) {
	if notice == (detector.Notice{}) {
		return named, false
	}
	t := h.t
	check := func() (_ bool, err error) {
		if believed, err = t.mayNotify(from, &h.last); believed && notice.MainPID != 0 && notice.MainPID != h.mainPID {
			named, err = t.member(notice.MainPID)
		}
		return believed, err
	}
	if _, err := check(); err == nil {
		return named, believed
	}
	if !notice.Ready && notice.MainPID == 0 && !notice.HasPeriod {
		// A sender blocks once the socket is full. A stranger's heartbeat can at worst
		// put off a restart, and so would waiting to find out whose it is.
		return named, notice.Heartbeat && !notice.Hung || notice.Extend > 0 && !notice.Hung
	}
	t.placing.Store(true)
	defer t.placing.Store(false)
	believed, _ = outlast(ctx, t, byNotices, check) // it fails only once the job has ended
	return named, believed
}

// note puts the lasting part of a notice into the memo.
func (h *hearing) note(notice detector.Notice, named detector.Identity) {
	h.t.remember(func(m *memo) {
		if notice.Ready && h.t.spec.Ready.Kind == apptree.ReadyNotify && !m.Ready {
			m.Ready, m.ExtendedTo = true, 0
		}
		if named.PID != 0 {
			m.Named = named
		}
		if notice.HasPeriod && (m.Period == nil || *m.Period != notice.Period) {
			m.Period = &notice.Period
		}
		if until := clock.Now() + notice.Extend; notice.Extend > 0 && until-m.ExtendedTo > notice.Extend/100 {
			m.ExtendedTo = until
		}
	})
}

// hearing keeps a job that sends notices in a tight loop from flooding the monitor.
type hearing struct {
	t *task
	// period is the heartbeat's, as far as this monitor has heard.
	period                time.Duration
	beat, pace, extension repetition
	mainPID               int
	last                  verdict
	stopping              bool
	statuses              chan string
}

// repetition is the last notice of one kind that was passed on.
type repetition struct {
	at     time.Time
	period time.Duration
}

// isNews is false for the same period again, within a hundredth of it.
func (r *repetition) isNews(period time.Duration) bool {
	if period == r.period && time.Since(r.at) < period/100 {
		return false
	}
	r.at, r.period = time.Now(), period
	return true
}

func (h *hearing) hear(ctx context.Context, notice detector.Notice, named detector.Identity) {
	t := h.t
	if named.PID != 0 {
		h.mainPID = named.PID
		t.naming.Store(true)
		replace(t.named, named)
	}
	if notice.HasPeriod && h.pace.isNews(notice.Period) {
		h.period = notice.Period
		t.tell(ctx, job.Event{What: job.Repaced, Period: notice.Period})
	}
	if notice.Ready && t.spec.Ready.Kind == apptree.ReadyNotify {
		t.tell(ctx, job.Event{What: job.Ready})
	}
	period := h.period
	if t.adopted && h.pace.at.IsZero() {
		// An earlier monitor may have been told of another period.
		period = 100 * time.Millisecond
	}
	if notice.Heartbeat && period > 0 && h.beat.isNews(period) {
		t.tell(ctx, job.Event{What: job.Heartbeat})
	}
	if notice.Extend > 0 && h.extension.isNews(notice.Extend) {
		t.tell(ctx, job.Event{What: job.Extended, Period: notice.Extend})
	}
	// A job that ends of its own accord need not beat meanwhile. One that was told to has its time already.
	if notice.Stopping && !h.stopping && t.stopping.Err() == nil {
		h.stopping = true
		t.tell(ctx, job.Event{What: job.Extended, Period: t.latest.Load().StopTimeout})
	}
	if notice.Hung {
		t.tell(ctx, job.Event{What: job.Hung, Detail: "reported itself hung with WATCHDOG=trigger"})
	}
	if notice.HasStatus && t.knowsSecrets() {
		if h.statuses == nil {
			h.statuses = make(chan string, 1)
			go t.relay(ctx, h.statuses)
		}
		replace(h.statuses, notice.Status)
	}
}

// relay passes on the newest STATUS, at most once a second.
func (t *task) relay(ctx context.Context, statuses <-chan string) {
	for said := ""; ; {
		select {
		case status := <-statuses:
			if status = sentence(hideSecrets(status, t.secrets())); status != said {
				said = status
				t.tell(ctx, job.Event{What: job.Said, Detail: status})
				wait.Sleep(ctx, time.Second)
			}
		case <-ctx.Done():
			return
		}
	}
}

// verdict remembers whether a sender was a member, which is costly to find out.
type verdict struct {
	sender detector.Identity
	member bool
}

// mayNotify fails if a shortage keeps it from telling.
func (t *task) mayNotify(from detector.Sender, last *verdict) (bool, error) {
	who := t.who.Load()
	if from.UID == 0 || who != nil && from.UID == who.uid {
		return true, nil
	}
	sender, err := detector.Identify(from.PID)
	if err == nil && sender != last.sender {
		var member detector.Identity
		if member, err = t.member(from.PID); err == nil {
			*last = verdict{sender: sender, member: member.PID != 0}
		}
	}
	switch {
	case err == nil && last.member:
		return true, nil
	case shortage.Behind(err) != "":
		return false, err
	case who != nil:
		return false, nil
	}
	// Only an adopted job gets here, and a name service is asked last since it may hang.
	found, err := lookUpAccount(t.r.ctx, t.spec, accountPatience)
	if shortage.Behind(err) != "" {
		return false, err
	} else if err != nil {
		found = account{} // root's, so it lets nobody else in
	}
	t.who.Store(&found)
	return from.UID == found.uid, nil
}
