package contain

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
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
	for deadline := time.Now().Add(30 * time.Second); read(time.Hour) != "A=b"; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("it is not read again after its read has returned")
		}
	}
}
