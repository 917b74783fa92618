package alert

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/await"
	"coppice/recovery"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// world is a log, a webhook, and the deciders between them.
type world struct {
	*testing.T
	dir   string
	def   *apptree.Definition
	state recovery.State

	mu      sync.Mutex
	senders map[apptree.HostName]*Sender
	// answers holds the status that a sender gets, if not 200.
	answers  map[apptree.HostName]int
	attempts int
	taken    []string
}

func newWorld(t *testing.T, members ...apptree.HostName) *world {
	w := &world{T: t, dir: t.TempDir(), senders: map[apptree.HostName]*Sender{}, answers: map[apptree.HostName]int{}}
	server := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		var a Alert
		if err := json.NewDecoder(r.Body).Decode(&a); err != nil || r.Header.Get("Idempotency-Key") != a.ID {
			t.Errorf("%s with %+v: %v", r.Method, a, err)
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.attempts++; w.answers[a.Sender] != 0 {
			out.Header().Set("Location", "/elsewhere")
			out.WriteHeader(w.answers[a.Sender])
		} else {
			w.taken = append(w.taken, fmt.Sprint(a.Sender, ": ", a.Name, " ", a.State))
		}
	}))
	t.Cleanup(server.Close)
	var err error
	if w.def, err = apptree.Parse("t", fmt.Appendf(nil, "[process.p]\ncommand = 'true'\n[[alert]]\nwebhook = %q", server.URL)); err != nil {
		t.Fatal(err)
	}
	w.state.Members = members
	for _, name := range members {
		w.start(name, "store")
	}
	return w
}

func (w *world) start(name apptree.HostName, store recovery.StoreID) *Sender {
	s := New(Config{Self: name, Path: filepath.Join(w.dir, string(name)), Store: store, Ask: w.ask, Log: zap.NewNop()})
	s.pace.retry.First, s.pace.retry.Max, s.pace.poll = time.Millisecond, 10*time.Millisecond, 4*time.Millisecond
	s.pace.lag = time.Minute // or a slow machine would make a second decider send
	w.Cleanup(s.Close)
	w.mu.Lock()
	w.senders[name] = s
	w.mu.Unlock()
	s.Follow(w.def, &w.state, 0)
	return s
}

func (w *world) stop(name apptree.HostName) {
	w.senders[name].Close()
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.senders, name)
}

func (w *world) ask(_ context.Context, name apptree.HostName) (api.AlertProgress, error) {
	w.mu.Lock()
	s := w.senders[name]
	w.mu.Unlock()
	if s == nil {
		return nil, errors.New("it is away")
	}
	return s.Progress(), nil
}

func (w *world) answer(name apptree.HostName, code int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.answers[name] = code
}

// distrust makes the processes untrusted. The deciders learn of it in reverse order,
// which is the hardest case for choosing one sender.
func (w *world) distrust(names ...string) {
	for _, name := range names {
		w.state.LastEvent++
		w.state.Events = append(w.state.Events, recovery.Event{
			Seq: w.state.LastEvent, Subject: recovery.AboutProcess, Name: name, State: aggregate.Untrusted,
		})
	}
	for _, name := range slices.Backward(w.state.Members) {
		if s := w.senders[name]; s != nil {
			s.Follow(w.def, &w.state, len(names))
		}
	}
}

// expect waits until no alert is queued, checks what the webhook took, and returns
// the number of attempts so far.
func (w *world) expect(want ...string) int {
	w.Helper()
	for _, s := range w.senders {
		await.Until(w.T, "the queues are empty", func() bool { return s.Counts().Waiting == 0 })
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !slices.Equal(w.taken, want) {
		w.Fatalf("the webhook took %q, want %q", w.taken, want)
	}
	w.taken = nil
	return w.attempts
}

func TestTheFirstDeciderThatCanSends(t *testing.T) {
	w := newWorld(t, "a", "b", "c")
	w.distrust("p", "q")
	w.expect("a: p untrusted", "a: q untrusted")
	w.answer("a", http.StatusBadGateway)
	w.distrust("r")
	w.expect("b: r untrusted")
	w.stop("a")
	w.stop("b")
	w.distrust("s")
	w.expect("c: s untrusted")
	w.answer("a", 0)
	w.start("a", "store")
	w.distrust("t")
	w.expect("a: t untrusted")
}

func TestANewcomerHidesNoOlderAlert(t *testing.T) {
	w := newWorld(t, "a", "b")
	w.stop("a")
	w.answer("b", http.StatusBadGateway)
	w.distrust("p")
	w.start("a", "another store")
	before := w.senders["b"].Counts().Failures
	await.Until(t, "b has gone on trying", func() bool { return w.senders["b"].Counts().Failures > before+2 })
	w.answer("b", 0)
	w.expect("b: p untrusted")
}

func TestARestartLosesAndRepeatsNothing(t *testing.T) {
	w := newWorld(t, "a")
	w.distrust("sent")
	w.expect("a: sent untrusted")
	w.answer("a", http.StatusTooManyRequests)
	w.distrust("waiting")
	w.senders["a"].Quorum(QuorumSample{Last: true})
	w.stop("a")
	w.distrust("unseen")
	w.answer("a", 0)
	w.start("a", "store").Quorum(QuorumSample{Last: true})
	w.expect("a: a lost", "a: waiting untrusted", "a: unseen untrusted")

	w.stop("a")
	if err := os.WriteFile(filepath.Join(w.dir, "a"), []byte("{damaged"), 0o600); err != nil {
		t.Fatal(err)
	}
	w.start("a", "store")
	w.distrust("new")
	w.expect("a: new untrusted")
}

func TestTheQuorumMustLast(t *testing.T) {
	w := newWorld(t, "a")
	look := func(seconds int, quorum bool) {
		now := time.Duration(seconds) * time.Second
		w.senders["a"].Quorum(QuorumSample{Now: now, Wall: int64(now), Quorum: quorum})
	}
	look(1, false)
	look(29, false) // the others may still be booting
	look(30, true)
	look(31, false)
	look(32, true)
	look(33, false)
	look(34, false)
	w.expect()
	look(35, false)
	look(99, false)
	look(100, true)
	w.expect("a: a lost")
	look(102, true)
	w.expect("a: a restored")
}

func TestBounds(t *testing.T) {
	w := newWorld(t, "a")
	s := w.senders["a"]
	w.answer("a", http.StatusFound)
	w.distrust("redirected")
	if attempts := w.expect(); attempts != maxRejections || s.Counts().Dropped != 1 {
		t.Fatalf("%d attempts and %+v", attempts, s.Counts())
	}
	w.answer("a", http.StatusServiceUnavailable)
	w.distrust(slices.Repeat([]string{"p"}, maxWaiting+5)...)
	if counts := s.Counts(); counts.Waiting != maxWaiting || counts.Dropped != 6 {
		t.Fatalf("%+v", counts)
	}
	for _, d := range s.destinations {
		d.mu.Lock()
		d.pace.giveUp = 0
		d.mu.Unlock()
	}
	w.expect()
}

func TestErrorsKeepSecrets(t *testing.T) {
	closed, untrusted := httptest.NewServer(nil), httptest.NewTLSServer(nil)
	defer untrusted.Close()
	closed.Close()
	for want, to := range map[string]apptree.Alert{
		"connection refused": {Webhook: closed.URL + "/SECRET"},
		"not trusted":        {Webhook: untrusted.URL + "/SECRET"},
		"malformed":          {Webhook: "http://SECRET\x7f"},
		"exit status 3":      {Command: []string{"sh", "-c", "echo SECRET; exit 3"}},
		"cannot be started":  {Command: []string{"/no/such/program", "SECRET"}},
		"within 1ms":         {Command: []string{"sh", "-c", "sleep 1000 # SECRET"}, Timeout: time.Millisecond},
	} {
		if to.Timeout == 0 {
			to.Timeout = time.Minute
		}
		got := fmt.Sprint(deliver(t.Context(), to, "", Alert{}))
		if !strings.Contains(got, want) || strings.Contains(got, "SECRET") || strings.Contains(got, "127.0.0.1") {
			t.Errorf("the error is %q, want %q and no secret", got, want)
		}
	}
}

func TestARecordOfANewerReleaseIsNotRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "record")
	for text, want := range map[string]string{
		`{"version": 1, "store": "s", "quorum_lost": true, "destinations": {"d": {"from": 1, "done": 2}}}`: "<nil>",
		`{"version": 2, "store": ["of", "another", "shape"]}`:                                              "a newer release wrote",
		`{"store": "s"}`: "it has no version",
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		r, err := readRecord(path)
		if read := r.Store == "s" && r.QuorumLost && r.Destinations["d"].Done == 2; !strings.Contains(fmt.Sprint(err), want) || read != (err == nil) {
			t.Errorf("%s gave %+v, %v; want %s", text, r, err, want)
		}
	}
}

func TestOnlyACrashCallsForAnAlert(t *testing.T) {
	process := func(state aggregate.State, host apptree.HostName, incarnation uint64) recovery.Event {
		return recovery.Event{Subject: recovery.AboutProcess, Name: "db", State: state, Host: host, Incarnation: incarnation}
	}
	var got []string
	seen := crashes{}
	for _, event := range []recovery.Event{
		process(aggregate.Crashed, "h1", 1),
		{Subject: recovery.AboutRecovery, Name: "shop", Crashed: "db"},
		{Subject: recovery.AboutRecovery, Name: "db"}, // an operator's
		process(aggregate.Down, "h1", 1),
		process(aggregate.Starting, "h2", 2),
		process(aggregate.Starting, "h1", 3), // moved back by an operator
	} {
		if a, ok := seen.read(event); ok {
			got = append(got, fmt.Sprint(a.Name, " ", a.State, " ", a.Host))
		}
	}
	if want := []string{"db recovering h1", "db moved h2"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
