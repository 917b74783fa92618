package single

import (
	"errors"
	"os"
	"testing"

	"coppice/internal/testing/expect"
)

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		expect.Unavailable(t, errors.New("this test needs root, to run processes as another user"))
	}
}

func TestAUserWhoCannotEnterTheDefaultFolderRunsInTheRoot(t *testing.T) {
	needRoot(t)
	const web = `
[process.web]
command = "echo runs in $(pwd).; exec sleep 600"
user = "nobody"
ready = { command = "test $(pwd) = /" }
stop_command = "echo stops in $(pwd).; kill $MAINPID"
`
	m := newMachine(t, web)
	m.Must(os.Chmod(m.Files.Path(""), 0o700))
	m.Up()
	m.Expect(0, "stop web")
	m.Eventually(0, "logs web", "runs in /.", "stops in /.")

	const other = web + "[process.other]\nuser = \"nobody\"\n"
	for _, keys := range []string{"command = \"sleep 600\"\ndir = \".\"", `command = ["bin/sleep", "600"]`, "command = \"true\"\npidfile = \"pid\""} {
		m.Define(other + keys)
		m.Expect(1, "apply app.toml", "cannot enter the folder", "`dir`")
	}
	m.Define(other + `command = ["sh", "-c", "echo runs in $(pwd).; exec sleep 600"]`)
	m.Expect(0, "apply app.toml")
	m.Eventually(0, "logs other", "runs in /.")
}
