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
	"coppice/stablestore"
)

func TestFolderInUseIsRefused(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.up()
	before := m.pids()
	m.expect(1, "up app.toml", fmt.Sprintf("another `coppice up` (process %d)", up.cmd.Process.Pid), "--state")
	m.samePIDs(before)
	up.end(syscall.SIGINT)

	m.expect(1, "up app.toml --deciders 5", "--deciders 3", "leave the flag out")
	m.write("other.toml", "[host.h1]\naddress = \"127.0.0.1\"\n[process.x]\ncommand = \"true\"\n")
	m.expect(1, "up other.toml", "belongs to "+m.path("app.toml"), "--state")
	m.nothingLeft()
}

// newByHand has keys, and an address that no other test's daemons use.
func newByHand(t *testing.T) *machine {
	m := newMachine(t, "")
	m.define(fmt.Sprintf("[host.local]\naddress = %q\n%s", m.freeAddress(), talkers))
	m.expect(0, "keys app.toml --out keys")
	return m
}

func TestFolderOfHandStartedDaemonsIsRefused(t *testing.T) {
	m := newByHand(t)
	monitor := m.spawn("monitor", "--config", "app.toml", "--keys", "keys", "--supervised")
	m.status()
	m.expect(1, "up app.toml", "started by hand", "stop it")
	m.expect(1, "status", "no quorum")
	m.expect(1, "stop a", "a monitor may not give orders")
	monitor.signal(syscall.SIGTERM)
	monitor.exit(0)
	m.expect(1, "up app.toml", "started by hand")
}

func TestFolderOfADeciderServiceIsRefused(t *testing.T) {
	m := newByHand(t)
	m.spawn("decider", "--config", "app.toml", "--keys", "keys", "--state", "state/decider", "--supervised")
	m.await("the decider", func() bool { return m.status().Quorum })
	m.expect(1, "up app.toml", "decider service", "--state")
}

const beforeEdit = `
[defaults]
ready = "notify"
[process]
same.command = [APP]
held.command = [APP]
edited.command = [APP]
removed.command = [APP]
`

var afterEdit = strings.NewReplacer("edited.command = [APP", `edited.command = [APP, "-tick", "1h"`, "removed", "added").Replace(beforeEdit)

func (m *machine) sawInAnyOrder(steps []string, want string) {
	m.Helper()
	slices.Sort(steps)
	m.equal("the trace, sorted", strings.Join(steps, ", "), want)
	m.must(m.trace().CheckSingleCopy())
}

func TestEditRestartsOnlyWhatChanged(t *testing.T) {
	m := newMachine(t, beforeEdit)
	up := m.up()
	m.expect(0, "stop held")
	mark := apptrace.Now()
	m.killCoppice(up)
	m.define(afterEdit)
	up = m.launch()
	m.awaitStep(mark, "added ready")
	m.settle()
	up.awaitOutput("replacing the definition")
	m.sawInAnyOrder(m.steps(mark),
		"added ready, added start, edited ready, edited start, edited stop, edited stopping, removed stop, removed stopping")

	// After a full stop, nothing of the old definition starts.
	up.end(syscall.SIGINT)
	mark = apptrace.Now()
	m.define(beforeEdit)
	m.write("renamed.toml", m.read("app.toml"))
	up = m.spawn("up", "renamed.toml")
	m.expect(0, "wait removed")
	m.settle()
	up.awaitOutput("last ran " + m.path("app.toml"))
	m.sawInAnyOrder(m.steps(mark), "edited ready, edited start, removed ready, removed start, same ready, same start")
}

func TestUpDoesNotUndoALaterApply(t *testing.T) {
	m := newMachine(t, beforeEdit)
	up := m.up()
	m.expect(0, "pause edited")
	m.write("later.toml", strings.ReplaceAll(m.read("app.toml"), "removed", "later"))
	m.killCoppice(up)
	m.define(afterEdit)
	up = m.launch()
	up.awaitOutput("replacing the definition")
	// The pause has each try refused, which takes an entry.
	first := m.awaitDeciders().Index
	m.await("two more tries", func() bool { return m.status().Index >= first+3 })
	m.expect(0, "apply later.toml")
	up.awaitOutput("meanwhile, which stays")
	m.expect(0, "resume")
	m.expect(0, "config", "later")
}

func TestApplyTellsWhetherAnEditCuredAnUntrustedProcess(t *testing.T) {
	const failing = "[process.a]\ncommand = \"exit 3\"\nready.file = \"never\"\nmax_restarts = 0\n"
	m := newMachine(t, failing)
	m.launch()
	m.eventually(1, "status", "untrusted", "coppice clear a")
	m.define(failing + "start_timeout = \"5m\"\n")
	m.expect(1, "apply app.toml", "is in force, but a is untrusted")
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
a = { command = [APP], host = "h1" }
b = { command = [APP], host = "h2" }
`

func TestProcessesOfARemovedHostAreStopped(t *testing.T) {
	m := newMachine(t, twoHosts)
	up := m.up()
	mark := apptrace.Now()
	m.killCoppice(up)
	m.define(strings.ReplaceAll(twoHosts, "h2", "h3"))
	up = m.launch()
	m.awaitStep(mark, "b ready")
	m.settle()
	m.saw(mark, "b stopping, b stop, b start, b ready")
	m.equal("the host of b", string(m.process("b").Host), "h3")
	up.end(syscall.SIGINT)
}

func TestFileThatAHostRefusesEndsUpAtOnce(t *testing.T) {
	m := newMachine(t, talkers)
	m.up().end(syscall.SIGINT)
	m.define(talkers + "c.command = [\"/no/such/program\"]\n")
	up := m.launch()
	up.exit(1)
	m.mentions(up.output(), "refuses the file", "/no/such/program")
	m.define(talkers)
	m.up()
	if votes := strings.Count(m.expect(0, "events --json"), `"code":"aborted"`); votes != 1 {
		m.Fatalf("the file was put to the vote %d times", votes)
	}
}

func TestTakenPortIsPickedAnew(t *testing.T) {
	m := newMachine(t, talkers)
	takePort := func() {
		port := regexp.MustCompile(`"port": (\d+)`).FindStringSubmatch(m.read("state/up.d/record.json"))[1]
		m.await("the port", func() bool {
			listener, err := net.Listen("tcp", "127.0.0.1:"+port)
			if err == nil {
				m.Cleanup(func() { listener.Close() })
			}
			return err == nil
		})
	}
	m.up().end(syscall.SIGINT)
	takePort()
	up := m.up()
	before, decider := m.pids(), m.awaitDeciders().Deciders[0]

	up.signal(syscall.SIGSTOP)
	m.signal(syscall.SIGKILL, decider.PID)
	takePort()
	up.signal(syscall.SIGCONT)
	up.awaitOutput("gets another")
	m.awaitDeciders()
	m.settle()
	m.samePIDs(before)
}

func TestUnusableStoreIsRefusedAndUntouched(t *testing.T) {
	m := newMachine(t, talkers)
	m.up().end(syscall.SIGINT)
	mark := apptrace.Now()
	for _, store := range []string{"state/decider-witness-1.db", "state/monitor-local.db"} {
		good := m.read(store)
		refused := func(phrase string) {
			m.Helper()
			bad := m.read(store)
			m.spawn("up", "app.toml").exit(1)
			m.mentions(m.runs[len(m.runs)-1].output(), "cannot start", m.path(store), phrase)
			if m.read(store) != bad {
				m.Fatalf("%s was changed", store)
			}
			m.await("all to end", func() bool { return len(m.descendants()) == 0 })
			m.write(store, good)
		}
		m.write(store, good[:5000])
		refused("damaged")
		m.setFormat(store, stablestore.FormatVersion+1)
		refused("newer version")
	}
	m.saw(mark, "")
	m.up()
}

// setFormat writes the one record that all formats of the store have in common.
func (m *machine) setFormat(store string, version uint32) {
	db, err := bolt.Open(m.path(store), 0o600, nil)
	m.must(err)
	defer db.Close()
	key, value := []byte("version"), binary.BigEndian.AppendUint32(nil, version)
	sum := sha256.Sum256(slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(len(key))), key, value))
	m.must(db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte("header")).Put(key, append(sum[:], value...)) }))
}
