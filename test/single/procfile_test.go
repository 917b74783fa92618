package single

import (
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/testing/expect"
)

func TestAProcfileRunsDevelopersTools(t *testing.T) {
	m := newMachine(t, "")
	if _, err := exec.LookPath("python3"); err != nil {
		expect.Unavailable(t, err)
	}
	m.Files.Write(".env", "FROM_FILE=file\nODD=1 # comment\n")
	m.Files.Write("Procfile.dev", `
web: echo "$PORT $VIRTUAL_ENV $FROM_FILE"; exec sleep 600
watch: cat; echo "its input has ended"
buffered: python3 -c 'import time; print("not flushed"); time.sleep(600)'
progress: i=0; while :; do i=$((i+1)); printf '\r\033[32mstep %d\033[0m' $i; sleep 0.05; done
wrapped: sh server.sh; echo "the wrapper goes on"
`)
	m.Files.Write("server.sh", `
[ -n "$1" ] || exec sh server.sh reloaded
trap 'sleep 0.3; echo "clean end"; exit' TERM
echo "$1"
while :; do sleep 0.05; done
`)
	m.Env = []string{"PORT=7000", "VIRTUAL_ENV=/venv", "FROM_FILE=shell", "PYTHONUNBUFFERED="}
	m.Expect(0, "check Procfile.dev", "buffered")
	up := m.Spawn("up", "Procfile.dev")
	for _, line := range []string{"web | 7000 /venv file", "buffered | not flushed", "progress | step 2", "wrapped | reloaded"} {
		up.AwaitOutput(line + "\n")
	}
	m.Settle()
	up.Stop(syscall.SIGINT)
	m.Contains(up.Output(), ".env:2:", "wrapped | clean end\n")
	m.Lacks(up.Output(), "watch | its input has ended", "\x1b", "\r")

	m.SpawnTo(newTerminal(m, 50, "terminal"), "coppice", "up", "Procfile.dev")
	m.Await("the terminal shows colour", func() bool { return strings.Contains(m.Files.Read("terminal"), "\x1b[32mstep ") })
	m.Settle()

	m.Files.Write("Procfile", "web\n")
	m.Expect(2, "up Procfile", "Procfile:1:", "NAME: COMMAND")
}
