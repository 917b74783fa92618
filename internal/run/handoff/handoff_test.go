package handoff

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.uber.org/zap"

	"coppice/internal/run/jobdir"
	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
)

func TestTheNextMonitorReadsTheRecordOfAJobThatHasAFIFO(t *testing.T) {
	dir, err := jobdir.Make(t.TempDir())
	if err == nil {
		err = os.WriteFile(dir.FIFO("living"), nil, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	first := Open(dir)
	for _, marker := range []string{"living", "swept"} {
		record := first.Record(marker, zap.NewNop())
		record.Update(func(s *State) { s.Unreleased = true })
		record.Update(func(s *State) { s.Ready = true })
	}
	// Other releases read this.
	if text, _ := os.Readlink(filepath.Join(string(dir), "memos", "living")); text != `{"held":true,"ready":true}` {
		t.Errorf("it is written as %s", text)
	}
	next := Open(dir)
	for marker, want := range map[string]State{"living": {Unreleased: true, Ready: true}, "swept": {}} {
		record := next.Record(marker, zap.NewNop())
		if record.Load(); record.State() != want {
			t.Errorf("%s: got %+v", marker, record.State())
		}
		record.Update(func(s *State) { *s = State{} })
	}
	if left, _ := os.ReadDir(dir.Handoffs()); len(left) > 0 {
		t.Errorf("an empty state leaves %v", left)
	}
}

func TestAWriteThatHangsIsWaitedForOnlyOnce(t *testing.T) {
	expect.SkipIfShort(t, "takes seconds")
	store := Open(jobdir.Folder(t.TempDir()))
	record := store.Record("job", zap.NewNop())
	store.writing.Lock()
	record.Update(func(s *State) { s.Ready = true })
	began := time.Now()
	for i := range 30 {
		record.Update(func(s *State) { s.ExtendedTo = time.Duration(i + 1) })
	}
	if took := time.Since(began); took > 15*time.Second {
		t.Errorf("the later updates took %s", took)
	}
	store.writing.Unlock()
	await.Until(t, "the newest state is written", func() bool {
		next := store.Record("job", zap.NewNop())
		next.Load()
		return next.State() == State{Ready: true, ExtendedTo: 30}
	})
}
