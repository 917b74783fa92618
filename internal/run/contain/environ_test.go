package contain

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/await"
)

func TestFileThatHangsIsWaitedForOnce(t *testing.T) {
	proc := t.TempDir()
	path := filepath.Join(proc, "0", "environ")
	if err := errors.Join(os.Mkdir(filepath.Dir(path), 0o700), syscall.Mkfifo(path, 0o600)); err != nil {
		t.Fatal(err)
	}
	read := func(patience time.Duration) string {
		environ, err := readEnviron(proc, 0, patience)
		if err != nil {
			t.Fatal(err)
		}
		return strings.Join(environ, " ")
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
