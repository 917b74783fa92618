package services

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
)

func TestTwentyCrashLoopsRecoverUnaided(t *testing.T) {
	const processes = 20
	definition := oneHost + `
[defaults]
dir = "$DIR"
command = "echo $COPPICE_NAME >> attempts; test -e broken || exec sleep 601"
max_restarts = 3
retry = "3s"
`
	for i := range processes {
		definition += fmt.Sprintf("[process.p%d]\n", i)
	}
	s := prepare(t, definition)
	s.write("broken", "")
	s.must(s.Start())
	s.awaitProcess("p0", func(p api.Process) bool { return p.State == aggregate.Untrusted })
	s.must(os.Remove(s.Path("broken")))
	s.await("all run", func() bool { return s.running("sleep 601") == processes })
	s.settle()
	// Each has four starts before it is untrusted. A slow test may let it have another round.
	if attempts := len(strings.Fields(s.read("attempts"))); attempts > processes*9 {
		t.Errorf("%d attempts are too many", attempts)
	}
}

func TestSlowProbeIsToleratedOnceAndLeavesEvidence(t *testing.T) {
	s := prepare(t, oneHost+`
[process.server]
dir = "$DIR"
command = ["sleep", "601"]
[process.server.check]
command = '''
if rm once 2>/dev/null || test -e always-$COPPICE_INCARNATION; then echo "waiting for the lock"; exec sleep 602; fi
echo >> passes
'''
every = "50ms"
timeout = "1500ms"
`)
	s.write("once", "")
	first := processIn(s.up(), "server")
	s.await("a probe passes after the slow one", func() bool { return s.shell("ls $DIR/passes 2>/dev/null || true") != "" })
	equal(s, "the incarnation after one miss", processIn(s.settle(), "server").Incarnation, first.Incarnation)

	s.write(fmt.Sprint("always-", first.Incarnation), "")
	s.awaitSuccessor(first)
	s.awaitWords("server", "timed out after 1.5s; last output: waiting for the lock")
	s.await("no probe is left", func() bool { return s.running("sleep 602") == 0 })
}
