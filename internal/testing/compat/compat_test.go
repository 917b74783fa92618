package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// recorder keeps the complaints that would fail a test.
type recorder struct {
	testing.TB
	said string
}

func (r *recorder) Errorf(format string, args ...any) { r.said += fmt.Sprintf(format, args...) }
func (r *recorder) Failed() bool                      { return r.said != "" }

func TestListOnlyGrows(t *testing.T) {
	const before = "# head\n\na\nc\n"
	for _, c := range []struct {
		present          string
		update           bool
		complaint, after string
	}{
		{"c a a", false, "", before},
		{"a b c", false, "-update:\nb", before},
		{"c b b a", true, "", "# head\n\na\nb\nc\n"},
		{"a", false, "gone: c", before},
		{"a b", true, "gone: c", before},
	} {
		file, r := filepath.Join(t.TempDir(), "list"), &recorder{TB: t}
		if err := os.WriteFile(file, []byte(before), 0o644); err != nil {
			t.Fatal(err)
		}
		Hold(r, file, strings.Fields(c.present), c.update)
		after, _ := os.ReadFile(file)
		if string(after) != c.after || r.Failed() != (c.complaint != "") || !strings.HasSuffix(r.said, c.complaint) {
			t.Errorf("%+v: it says %q, and leaves %q", c, r.said, after)
		}
	}
}
