// Package single tests the real programs on one machine, through `coppice up`.
package single

import (
	"os"
	"testing"

	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testmachine"
)

func TestMain(m *testing.M) { testbin.Main(m) }

type machine = testmachine.Machine

// newMachine makes the test parallel.
func newMachine(t *testing.T, definition string) *machine {
	t.Parallel()
	return testmachine.New(t, definition)
}

// newSmokeMachine is newMachine for a test that runs under -short too.
func newSmokeMachine(t *testing.T, definition string) *machine {
	t.Parallel()
	return testmachine.Smoke(t, definition)
}

// asBothUsers runs a test as it is, and if that is as root, again without privileges or cgroups.
func asBothUsers(t *testing.T, prepare func(*testing.T, string) *machine, definition string, test func(*machine)) {
	t.Parallel()
	t.Run("own user", func(t *testing.T) { test(prepare(t, definition)) })
	if os.Geteuid() != 0 {
		return
	}
	t.Run("nobody", func(t *testing.T) {
		m := prepare(t, definition)
		m.Processes.RunAsNobody()
		test(m)
	})
}
