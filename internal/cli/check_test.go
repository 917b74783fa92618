package cli

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
)

// TestCheckReportsInProportionToTheFile counts allocated bytes, which show any text that
// is copied again for each line. Package apptree counts the work of reading the file.
func TestCheckReportsInProportionToTheFile(t *testing.T) {
	t.Chdir(t.TempDir())
	allocated := func(process string, n, wantCode int) float64 {
		var names, tables strings.Builder
		for i := range n {
			fmt.Fprintf(&names, "'p%d',", i)
			fmt.Fprintf(&tables, "[process.p%d]\n%s\n", i, process)
		}
		text := "defaults.command = 'x'\n[process.hub]\nneeds = [" + names.String() + "]\n" + tables.String()
		if err := os.WriteFile("many.toml", []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		if code, _, _ := coppice(t, "check many.toml"); code != wantCode {
			t.Fatalf("exit code %d with %q", code, process)
		}
		runtime.ReadMemStats(&after)
		return float64(after.TotalAlloc - before.TotalAlloc)
	}
	// The unknown key resembles none, so that its message has one length. Hints are
	// rationed, and a fault that gets none lists all keys instead.
	for process, code := range map[string]int{"": 0, "needs = ['nobody']": 2, "zzzzzz = 'x'": 2} {
		if growth := allocated(process, 4000, code) / allocated(process, 1000, code); growth > 5 {
			t.Errorf("four times as many processes with %q cost %.1f times as much", process, growth)
		}
	}
}
