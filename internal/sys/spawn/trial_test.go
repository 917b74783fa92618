package spawn

import (
	"os"
	"testing"
)

func TestTryFork(t *testing.T) {
	if err := TryFork(nil); err != nil {
		t.Error(err)
	}
	folder, err := os.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer folder.Close()
	if TryFork(folder) == nil {
		t.Error("a fork into a folder that is no cgroup has worked")
	}
}
