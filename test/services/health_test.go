package services

import (
	"fmt"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/internal/testing/expect"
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
	c := prepare(t, definition)
	c.Files.Touch("broken")
	c.Launch()
	c.Status.AwaitProcess("p0", aggregate.Untrusted, "")
	c.Files.Remove("broken")
	c.Await("all run", func() bool { return c.running("sleep 601") == processes })
	c.Settle()
	// Each has four starts before it is untrusted. A slow test may let it have another round.
	if attempts := len(strings.Fields(c.Files.Read("attempts"))); attempts > processes*9 {
		t.Errorf("%d attempts are too many", attempts)
	}
}

func TestSlowProbeIsToleratedOnceAndLeavesEvidence(t *testing.T) {
	c := prepare(t, oneHost+`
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
	c.Files.Touch("once")
	first := processIn(c.Up(), "server")
	c.Await("a probe passes after the slow one", func() bool { return c.Files.Exists("passes") })
	expect.Equal(t, "the incarnation after one miss", processIn(c.Settle(), "server").Incarnation, first.Incarnation)

	c.Files.Touch(fmt.Sprint("always-", first.Incarnation))
	c.awaitSuccessor(first)
	c.awaitWords("server", "timed out after 1.5s; last output: waiting for the lock")
	c.Await("no probe is left", func() bool { return c.running("sleep 602") == 0 })
}
