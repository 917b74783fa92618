package shortage

import (
	"os"
	"path/filepath"
	"testing"
)

func TestRefusalsAreCountedOnlyUnderOurOwnLimits(t *testing.T) {
	for _, c := range []struct {
		name, membership, changed string
		refused                   bool
	}{
		{"our own group", "0::/slice/us\n", "slice/us/pids.events", true},
		{"a limit above it", "0::/slice/us\n", "slice/pids.events.local", true},
		{"a neighbour's limit", "0::/slice/us\n", "slice/pids.events", false},
		{"a group without the controller", "0::/slice/us/daemons\n", "slice/us/pids.events", true},
		{"version 1", "3:pids:/slice/us\n0::/other\n", "pids/slice/us/pids.events", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			mount := t.TempDir()
			write := func(name, text string) {
				path := filepath.Join(mount, name)
				if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
					t.Fatal(err)
				}
				if err := os.WriteFile(path, []byte(text+"\n"), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			for _, root := range []string{"", "pids/"} {
				write(root+"slice/us/pids.events", "max 1")
				write(root+"slice/pids.events", "max 1")
				write(root+"slice/pids.events.local", "max 0")
			}
			before := Tally{refusedForks: refusedForks(mount, c.membership)}
			write(c.changed, "max 2")
			after := Tally{refusedForks: refusedForks(mount, c.membership)}
			if after.RefusedForksSince(before) != c.refused {
				t.Errorf("before %+v, after %+v", before, after)
			}
			if after.RefusedForksSince(Tally{}) {
				t.Error("a count that could not be read is taken for zero")
			}
		})
	}
}
