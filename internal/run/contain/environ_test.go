package contain

import (
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/await"
)

func TestFileThatHangsIsWaitedForOnce(t *testing.T) {
	path := filepath.Join(t.TempDir(), "environ")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	read := func(patience time.Duration) string {
		data, err := readWithin(path, patience)
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	if read(time.Millisecond) != "" || read(time.Hour) != "" {
		t.Error("it read something")
	}
	end, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	end.Close()
	if os.Remove(path) != nil || os.WriteFile(path, []byte("A=b"), 0o600) != nil {
		t.Fatal("cannot replace the file")
	}
	await.Until(t, "it is read again after its read has returned", func() bool { return read(time.Hour) == "A=b" })
}

// A program that writes its title over its environment fills the rest with zeros.
// The guard may read any process's environment, on a host that is short of memory.
func TestZeroedEnvironmentCostsLittleMoreThanItsSize(t *testing.T) {
	const size = 1 << 20
	path := filepath.Join(t.TempDir(), "environ")
	if err := os.WriteFile(path, append(make([]byte, size), "A=b\x00"...), 0o600); err != nil {
		t.Fatal(err)
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	value, err := variableIn(path, "A", time.Hour)
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; value != "b" || err != nil || used > 4*size {
		t.Errorf("got %q and %v, with %d bytes allocated", value, err, used)
	}
}
