package single

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/expect"
	"coppice/stablestore"
)

func TestFolderInUseIsRefused(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.Up()
	before := m.PIDs()
	m.Expect(1, "up app.toml", fmt.Sprintf("another `coppice up` (process %d)", up.PID()), "--state")
	samePIDs(m, before)
	up.Stop(syscall.SIGINT)

	m.Expect(1, "up app.toml --deciders 5", "--deciders 3", "leave the flag out")
	m.Files.Write("other.toml", "[host.h1]\naddress = \"127.0.0.1\"\n[process.x]\ncommand = \"true\"\n")
	m.Expect(1, "up other.toml", "belongs to "+m.Files.Path("app.toml"), "--state")
	m.Processes.NoneLeft()
}

// newByHand has keys, and an address that no other test's daemons use.
func newByHand(t *testing.T) *machine {
	m := newMachine(t, "")
	m.Define(fmt.Sprintf("[host.local]\naddress = %q\n%s", freeAddress(m), talkers))
	m.Expect(0, "keys app.toml --out keys")
	return m
}

func TestFolderOfHandStartedDaemonsIsRefused(t *testing.T) {
	m := newByHand(t)
	monitor := m.Spawn("monitor", "--config", "app.toml", "--keys", "keys", "--supervised")
	m.Status()
	m.Expect(1, "up app.toml", "started by hand", "stop it")
	m.Expect(1, "status", "no quorum")
	m.Expect(1, "stop a", "a monitor may not give orders")
	monitor.Signal(syscall.SIGTERM)
	monitor.Exits(0)
	m.Expect(1, "up app.toml", "started by hand")
}

func TestFolderOfADeciderServiceIsRefused(t *testing.T) {
	m := newByHand(t)
	m.Spawn("decider", "--config", "app.toml", "--keys", "keys", "--state", "state/decider", "--supervised")
	m.Await("the decider has a quorum", func() bool { return m.Status().Quorum })
	m.Expect(1, "up app.toml", "decider service", "--state")
}

const beforeEdit = `
[defaults]
ready = "notify"
[process]
same.command = [$APP]
held.command = [$APP]
edited.command = [$APP]
removed.command = [$APP]
`

var afterEdit = strings.NewReplacer("edited.command = [$APP", `edited.command = [$APP, "-tick", "1h"`, "removed", "added").Replace(beforeEdit)

func sawInAnyOrder(m *machine, steps []string, want string) {
	m.T.Helper()
	slices.Sort(steps)
	expect.Equal(m.T, "the trace, sorted", strings.Join(steps, ", "), want)
}

func TestEditRestartsOnlyWhatChanged(t *testing.T) {
	m := newMachine(t, beforeEdit)
	up := m.Up()
	m.Expect(0, "stop held")
	mark := apptrace.Now()
	killCoppice(m, up)
	m.Define(afterEdit)
	up = m.Launch()
	awaitStep(m, mark, "added ready")
	m.Settle()
	up.AwaitOutput("replacing the definition")
	sawInAnyOrder(m, steps(m, mark),
		"added ready, added start, edited ready, edited start, edited stop, edited stopping, removed stop, removed stopping")

	// After a full stop, nothing of the old definition starts.
	up.Stop(syscall.SIGINT)
	mark = apptrace.Now()
	m.Define(beforeEdit)
	m.Files.Write("renamed.toml", m.Files.Read("app.toml"))
	up = m.Spawn("up", "renamed.toml")
	m.Expect(0, "wait removed")
	m.Settle()
	up.AwaitOutput("last ran " + m.Files.Path("app.toml"))
	sawInAnyOrder(m, steps(m, mark), "edited ready, edited start, removed ready, removed start, same ready, same start")
}

func TestUpDoesNotUndoALaterApply(t *testing.T) {
	m := newMachine(t, beforeEdit)
	up := m.Up()
	m.Expect(0, "pause edited")
	m.Files.Write("later.toml", strings.ReplaceAll(m.Files.Read("app.toml"), "removed", "later"))
	killCoppice(m, up)
	m.Define(afterEdit)
	up = m.Launch()
	up.AwaitOutput("replacing the definition")
	// The pause has each try refused, which takes an entry.
	first := m.AwaitDeciders().Index
	m.Await("it has tried twice more", func() bool { return m.Status().Index >= first+3 })
	m.Expect(0, "apply later.toml")
	up.AwaitOutput("meanwhile, which stays")
	m.Expect(0, "resume")
	m.Expect(0, "config", "later")
}

func TestApplyTellsWhetherAnEditCuredAnUntrustedProcess(t *testing.T) {
	const failing = "[process.a]\ncommand = \"exit 3\"\nready.file = \"never\"\nmax_restarts = 0\n"
	m := newMachine(t, failing)
	m.Launch()
	m.Eventually(1, "status", "untrusted", "coppice clear a")
	m.Define(failing + "start_timeout = \"5m\"\n")
	m.Expect(1, "apply app.toml", "is in force, but a is untrusted")
}

const twoHosts = `
[cluster]
deciders = ["h1"]
[defaults]
ready = "notify"
[host]
h1.address = "192.0.2.1"
h2.address = "192.0.2.2"
[process]
a = { command = [$APP], host = "h1" }
b = { command = [$APP], host = "h2" }
`

func TestProcessesOfARemovedHostAreStopped(t *testing.T) {
	m := newMachine(t, twoHosts)
	up := m.Up()
	mark := apptrace.Now()
	killCoppice(m, up)
	m.Define(strings.ReplaceAll(twoHosts, "h2", "h3"))
	up = m.Launch()
	awaitStep(m, mark, "b ready")
	m.Settle()
	m.Apps.Saw(mark, "b stopping, b stop, b start, b ready")
	expect.Equal(m.T, "the host of b", string(m.Process("b").Host), "h3")
	up.Stop(syscall.SIGINT)
}

func TestFileThatAHostRefusesEndsUpAtOnce(t *testing.T) {
	m := newMachine(t, talkers)
	m.Up().Stop(syscall.SIGINT)
	m.Define(talkers + "c.command = [\"/no/such/program\"]\n")
	up := m.Launch()
	up.Exits(1)
	m.Contains(up.Output(), "refuses the file", "/no/such/program")
	m.Define(talkers)
	m.Up()
	if votes := strings.Count(m.Expect(0, "events --json"), `"code":"aborted"`); votes != 1 {
		m.T.Fatalf("the file was put to the vote %d times", votes)
	}
}

func TestTakenPortIsPickedAnew(t *testing.T) {
	m := newMachine(t, talkers)
	takePort := func() {
		port := regexp.MustCompile(`"port": (\d+)`).FindStringSubmatch(m.Files.Read("state/up.d/record.json"))[1]
		m.Await("the port is free", func() bool {
			listener, err := net.Listen("tcp", "127.0.0.1:"+port)
			if err == nil {
				m.T.Cleanup(func() { listener.Close() })
			}
			return err == nil
		})
	}
	m.Up().Stop(syscall.SIGINT)
	takePort()
	up := m.Up()
	before, decider := m.PIDs(), m.AwaitDeciders().Deciders[0]

	up.Signal(syscall.SIGSTOP)
	m.Processes.Signal(syscall.SIGKILL, decider.PID)
	takePort()
	up.Signal(syscall.SIGCONT)
	up.AwaitOutput("gets another")
	m.AwaitDeciders()
	m.Settle()
	samePIDs(m, before)
}

func TestUnusableStoreIsRefusedAndUntouched(t *testing.T) {
	m := newMachine(t, talkers)
	m.Up().Stop(syscall.SIGINT)
	mark := apptrace.Now()
	for _, store := range []string{"state/decider-witness-1.db", "state/monitor-local.db"} {
		good := m.Files.Read(store)
		refused := func(phrase string) {
			m.T.Helper()
			bad := m.Files.Read(store)
			up := m.Spawn("up", "app.toml")
			up.Exits(1)
			m.Contains(up.Output(), "cannot start", m.Files.Path(store), phrase)
			if m.Files.Read(store) != bad {
				m.T.Fatalf("%s was changed", store)
			}
			m.Await("all have ended", func() bool { return len(m.Processes.All()) == 0 })
			m.Files.Write(store, good)
		}
		m.Files.Write(store, good[:5000])
		refused("damaged")
		setFormat(m, store, stablestore.FormatVersion+1)
		refused("newer version")
	}
	m.Apps.Saw(mark, "")
	m.Up()
}

// setFormat writes the one record that all formats of the store have in common.
func setFormat(m *machine, store string, version uint32) {
	db, err := bolt.Open(m.Files.Path(store), 0o600, nil)
	m.Must(err)
	defer db.Close()
	key, value := []byte("version"), binary.BigEndian.AppendUint32(nil, version)
	sum := sha256.Sum256(slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(len(key))), key, value))
	m.Must(db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte("header")).Put(key, append(sum[:], value...)) }))
}
