package apptrace

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func TestTailKeepsWhatShowsTwoCopies(t *testing.T) {
	tail := Tail{Path: filepath.Join(t.TempDir(), "trace"), Consume: true}
	file, err := os.OpenFile(tail.Path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	for _, step := range []struct {
		text  string
		times []time.Duration
		two   bool
	}{
		{"1\th1\tdb\t1\t9\tstart\n2\th1\tdb\t1\t9\talive\n3\th1\tdb\t1\t9\talive\n4\th1\tdb", []time.Duration{1, 2, 3}, false},
		{"\t1\t9\talive\n6\th2\tdb\t2\t9\tstart\n5\th1\tdb\t1\t9\talive\n", []time.Duration{1, 2, 5, 6}, false},
		{"7\th1\tdb\t1\t9\talive\n", []time.Duration{1, 2, 6, 7}, true},
	} {
		if _, err := file.WriteString(step.text); err != nil {
			t.Fatal(err)
		}
		l, err := tail.Read()
		if err != nil || !slices.EqualFunc(l, step.times, func(e Entry, at time.Duration) bool { return e.Time == at }) {
			t.Fatalf("got %#v and %v, want the entries at %v", l, err, step.times)
		}
		if err := l.CheckSingleCopy(); (err != nil) != step.two {
			t.Fatalf("after %q the check says %v", step.text, err)
		}
	}
}
