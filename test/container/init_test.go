package container

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
)

// pair needs no program but the test application.
const pair = `
[defaults]
ready = "notify"
[process]
a.command = ["/app", "-trace", "trace"]
b = { command = ["/app", "-trace", "trace"], needs = ["a"] }
`

func TestOrphansAreReapedAndExitCodesKept(t *testing.T) {
	c := newContainer(t, 0, true, `
[process.job]
command = ["sh", "-c", "trap 'exit 7' USR1; touch trapped; sleep 600 & wait"]
restart = "never"
[process.later]
command = ["sleep", "600"]
restart = "never"
`)
	c.up()
	status := c.settle()
	orphans := strings.Fields(c.run("/bin/sh", "-c", "for i in $(seq 50); do (sleep 0.2 & echo $!); done"))
	expect.Equal(t, "the number of orphans", len(orphans), 50)
	c.awaitGone(orphans...)

	// One process ends while it has no monitor, and the other under the next.
	pids := map[string]int{}
	for _, p := range status.Processes {
		pids[string(p.Name)] = p.PID
	}
	c.Await("the job has set its trap", func() bool { return c.files.Exists("volume/trapped") })
	c.run("/bin/sh", "-c", fmt.Sprintf("kill -STOP %d; kill -USR1 %d; kill -KILL %[1]d", status.Hosts[0].MonitorPID, pids["job"]))
	c.awaitLog("monitor local has ended (signal: killed)")
	c.awaitLog("exited with code 7")
	c.awaitGone(fmt.Sprint(pids["job"]))
	c.run("/bin/sh", "-c", fmt.Sprint("kill -USR2 ", pids["later"]))
	c.awaitLog("was killed by SIGUSR2")
	c.awaitGone(fmt.Sprint(pids["later"]))
	c.signal(syscall.SIGTERM)
	c.exits(0)
}

func TestABareRootIsEnough(t *testing.T) {
	c := newContainer(t, stranger, false, pair+`c = { command = ["/app", "-trace", "trace"], tty = true, stdin = "open" }`)
	c.Env = []string{"HOME=/"}
	c.up()
	c.settle()
	c.awaitLog("state in /tmp/coppice-state-10001")
	c.run("/coppice", "restart", "a")
	c.signal(syscall.SIGTERM)
	c.exits(0)
}

func TestEachSignalStopsInOrderAndAVolumeOutlivesTheContainer(t *testing.T) {
	c := newContainer(t, stranger, false, pair)
	c.Env = []string{"COPPICE_STATE=/volume/state"}
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGQUIT, syscall.SIGINT, syscall.SIGHUP, syscall.SIGPWR} {
		c.up()
		// The stored status may be the last container's, so ask the applications.
		c.Await("both are ready", func() bool { return strings.Count(c.files.Read("volume/trace"), "ready") == 2 })
		c.settle()
		c.signal(syscall.SIGUSR1)
		if c.signal(signal); signal == syscall.SIGKILL {
			c.exits(-1)
		} else {
			c.exits(0)
			c.Must(expect.InOrder(c.log(), "stopping everything in order", "everything has stopped"))
			expect.Equal(t, "the number of clean stops", strings.Count(c.files.Read("volume/trace"), "stopping"), 2)
		}
		c.files.Remove("volume/trace")
	}
}

func TestASignalDuringStartUpStopsIt(t *testing.T) {
	c := newContainer(t, 0, false, pair)
	c.up()
	c.awaitLog("running /volume/app.toml")
	c.signal(syscall.SIGTERM)
	c.exits(0)

	c.files.Remove("volume/app.toml")
	c.Must(syscall.Mkfifo(c.files.Path("volume/app.toml"), 0o644))
	c.up()
	await.NoError(t, "the file is being read", func() error {
		writer, err := os.OpenFile(c.files.Path("volume/app.toml"), os.O_WRONLY|syscall.O_NONBLOCK, 0)
		t.Cleanup(func() { writer.Close() })
		return err
	})
	c.signal(syscall.SIGTERM)
	c.exits(0)
}

func TestFurtherSignalsCutAStopShort(t *testing.T) {
	c := newContainer(t, 0, false, `process.a = { command = ["/app", "-trace", "trace", "-stop-when", "never"], ready = "notify", stop_timeout = "1h" }`)
	c.up()
	c.settle()
	c.Await("the container has ended", func() bool {
		_ = c.init.Process.Signal(syscall.SIGTERM) // it may have ended
		return c.hasEnded()
	})
	c.exits(1)
	c.Must(expect.InOrder(c.log(), "each host now stops its own processes", "is killed with the container"))
}

func TestTheContainerEndsWithItsApplication(t *testing.T) {
	c := newContainer(t, 0, true, `
[process]
side.command = "exec sleep 600"
first = { command = "test ! -e fail-first", oneshot = true, restart = "never" }
job = { command = "echo ran; test ! -e fail", restart = "on-failure", max_restarts = 1, needs = ["first", "side"] }
`)
	c.Env = []string{"COPPICE_STATE=/volume/state"}
	c.up("--exit-with", "jbo")
	c.exits(2)
	for _, step := range []struct {
		file, phrase string
		code         int
	}{
		{"fail", "job has failed: exited with code 1", 1},
		{"fine", "job | ran", 0},
		{"fail-first", "first has failed: exited with code 1", 1},
	} {
		c.files.Touch("volume/" + step.file)
		c.up("--exit-with", "job")
		c.exits(step.code)
		c.Contains(c.log(), step.phrase)
		c.files.Remove("volume/" + step.file)
	}
}

func TestTheExampleRunsAsItsContainerfileSays(t *testing.T) {
	example := func(name string) string {
		data, err := os.ReadFile("../../examples/container/" + name)
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	c := newContainer(t, stranger, true, example("coppice.toml"))
	c.Contains(example("Containerfile"), fmt.Sprint("USER ", stranger), `["coppice", "up", "/app/coppice.toml", "--exit-with", "site"]`)
	c.Env = []string{"HOME=/", "PATH=/usr/bin", "GREETING=hi"}
	c.up("--exit-with", "site")
	c.settle()
	c.run("/coppice", "status")
	const fetch = `import urllib.request as r; print(r.urlopen("http://127.0.0.1:8080/").read())`
	c.Contains(c.run("python3", "-c", fetch), `b'hi\n'`)
	c.awaitLog(`"GET / HTTP/1.1" 200`)
	c.awaitLog("\nthe time is renewed\n")

	// What an operator stops has not ended.
	c.run("/coppice", "stop", "site")
	c.run("/coppice", "start", "site")
	c.Lacks(c.log(), "the run ends")
	c.signal(syscall.SIGTERM)
	c.exits(0)
}
