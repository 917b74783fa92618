package filestamp

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestOnlyAFileOfThisStartIsFresh(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	write := func() Stamp {
		if err := errors.Join(os.WriteFile(path+".new", nil, 0o600), os.Rename(path+".new", path)); err != nil {
			t.Fatal(err)
		}
		return Of(path)
	}
	none, stale := Of(path), write()
	if fresh := OtherThan(stale); none != (Stamp{}) || fresh(Of(path)) || !fresh(write()) {
		t.Error("versions of the file are not told apart")
	}
	if !Since(time.Now().Add(-time.Hour))(stale) || Since(time.Now().Add(time.Hour))(stale) {
		t.Error("the time of the start is ignored")
	}
}
