package nscluster

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

func TestAnExecHangsUntilItIsReleased(t *testing.T) {
	program := filepath.Join(t.TempDir(), "program")
	if err := os.WriteFile(program, []byte("#!/bin/sh\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	release, err := HangExecOf(program)
	if err != nil {
		t.Fatal(err)
	}
	ended := make(chan error, 1)
	// Through a shell, since a fork of this process that hangs would stop its garbage collector.
	go func() { ended <- exec.Command("sh", "-c", program).Run() }()
	select {
	case err := <-ended:
		t.Fatalf("the program ran, with the result %v", err)
	case <-time.After(300 * time.Millisecond):
	}
	if err := release(); err != nil {
		t.Fatal(err)
	}
	if err := <-ended; err != nil {
		t.Fatal(err)
	}
}
