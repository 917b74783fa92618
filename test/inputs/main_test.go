// Package inputs gives the real coppice files as users have them: saved by other
// editors, beyond the limits, or written for other supervisors.
package inputs

import (
	"fmt"
	"testing"

	"coppice/internal/testing/await"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testmachine"
)

func TestMain(m *testing.M) { testbin.Main(m) }

// newMachine makes the test parallel. The importer must not pick up its variable TOKEN.
func newMachine(t *testing.T) *testmachine.Machine {
	t.Parallel()
	m := testmachine.New(t, "")
	m.Env = []string{"TOKEN=the importer's"}
	return m
}

func run(m *testmachine.Machine, code int, args ...string) (stdout, stderr string) {
	m.T.Helper()
	result := m.Coppice(code, args...)
	return result.Stdout, result.Stderr
}

// awaitFile waits until a file holds just this text.
func awaitFile(m *testmachine.Machine, name, want string) {
	m.T.Helper()
	await.Value(m.T, fmt.Sprintf("%s holds %q", name, want), func() string { return m.Files.Read(name) }, func(got string) bool { return got == want })
}
