package statedir

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

const holdVariable = "STATEDIR_TEST_HOLD"

func TestMain(m *testing.M) {
	if path := os.Getenv(holdVariable); path != "" {
		_, err := Lock(path)
		fmt.Println(err)
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mode(t *testing.T, path string) fs.FileMode {
	t.Helper()
	info, err := os.Stat(path)
	must(t, err)
	return info.Mode() &^ fs.ModeType
}

func TestDefault(t *testing.T) {
	t.Setenv("HOME", "/home/u")
	for _, c := range []struct {
		uid              int
		state, xdg, want string
	}{
		{0, "/s", "/x", "/s"},
		{0, "", "/x", "/var/lib/coppice"},
		{1000, "", "/x", "/x/coppice"},
		{1000, "", "relative", "/home/u/.local/state/coppice"},
		{1000, "", "", "/home/u/.local/state/coppice"},
	} {
		t.Setenv("COPPICE_STATE", c.state)
		t.Setenv("XDG_STATE_HOME", c.xdg)
		if got := defaultFor(c.uid); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestPrepare(t *testing.T) {
	top := t.TempDir()
	t.Chdir(top)
	dir, err := Prepare("a/b")
	must(t, err)
	if dir != filepath.Join(top, "a/b") || mode(t, dir) != 0o700 {
		t.Fatalf("%s has mode %v", dir, mode(t, dir))
	}
	const shared = fs.ModeSticky | 0o777
	for before, after := range map[fs.FileMode]fs.FileMode{0o777: 0o700, 0o775: 0o700, 0o755: 0o755, shared: shared} {
		must(t, os.Chmod(dir, before))
		if _, err := Prepare(dir); (err != nil) != (before == shared) || mode(t, dir) != after {
			t.Errorf("%v became %v: %v", before, mode(t, dir), err)
		}
	}
	must(t, os.WriteFile("file", nil, 0o600))
	for _, bad := range []string{"", "file"} {
		if _, err := Prepare(bad); err == nil || !strings.Contains(err.Error(), "--state") {
			t.Errorf("%q: %v", bad, err)
		}
	}
}

func TestOnlyRootMayUseAnotherUsersFolder(t *testing.T) {
	dir, owner := t.TempDir(), os.Geteuid()
	if owner == 0 {
		owner = 4000
		must(t, os.Chown(dir, owner, -1))
	}
	if _, err := prepareFor(owner+1, dir); err == nil || !strings.Contains(err.Error(), "another user") {
		t.Errorf("got %v", err)
	}
	_, err := prepareFor(0, dir)
	must(t, err)
}

func TestLockNamesItsHolderAndDiesWithIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lock")
	if _, held := Holder(path); held {
		t.Fatal("a missing file is held")
	}
	child := exec.CommandContext(t.Context(), os.Args[0])
	child.Env = append(os.Environ(), holdVariable+"="+path)
	stdin, err := child.StdinPipe()
	must(t, err)
	defer stdin.Close()
	stdout, err := child.StdoutPipe()
	must(t, err)
	must(t, child.Start())
	if line, _ := bufio.NewReader(stdout).ReadString('\n'); line != "<nil>\n" {
		t.Fatalf("the child said %q", line)
	}

	var locked *LockedError
	if _, err := Lock(path); !errors.As(err, &locked) || locked.PID != child.Process.Pid {
		t.Errorf("got %v, want pid %d", err, child.Process.Pid)
	}
	text, _ := os.ReadFile(path)
	if pid, held := Holder(path); !held || pid != child.Process.Pid || string(text) != fmt.Sprintln(pid) {
		t.Errorf("holder %d, held %v, file %q", pid, held, text)
	}
	must(t, child.Process.Kill())
	_ = child.Wait()
	if _, held := Holder(path); held {
		t.Error("the lock outlived its holder")
	}
	lock, err := Lock(path)
	must(t, err)
	defer lock.Release()
	if flags, _ := unix.FcntlInt(uintptr(lock.fd), unix.F_GETFD, 0); flags&unix.FD_CLOEXEC == 0 {
		t.Error("children would inherit the lock")
	}
}

func TestHolderDoesNotDisturbLock(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lock")
	var watcher sync.WaitGroup
	t.Cleanup(watcher.Wait)
	watcher.Go(func() {
		for t.Context().Err() == nil {
			if pid, held := Holder(path); held && pid != os.Getpid() {
				t.Errorf("held by %d", pid)
				return
			}
		}
	})
	for range 500 {
		lock, err := Lock(path)
		must(t, err)
		lock.Release()
		lock.Release()
	}
}

func TestSockets(t *testing.T) {
	long := strings.Repeat("n", 150)
	for _, network := range []string{"unix", "unixpacket"} {
		for _, name := range []string{"s", long + "/s", long} {
			path := filepath.Join(t.TempDir(), name)
			must(t, os.MkdirAll(filepath.Dir(path), 0o700))
			if _, err := Dial(t.Context(), network, path); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("without a socket: %v", err)
			}
			useSocket(t, network, path)
			if _, err := Dial(t.Context(), network, path); !errors.Is(err, unix.ECONNREFUSED) || !strings.Contains(err.Error(), path) {
				t.Errorf("with a stale socket: %v", err)
			}
			useSocket(t, network, path)
		}
	}
}

func useSocket(t *testing.T, network, path string) {
	listener, err := Listen(network, path)
	must(t, err)
	defer listener.Close()
	client, err := Dial(t.Context(), network, path)
	must(t, err)
	defer client.Close()
	server, err := listener.AcceptUnix()
	must(t, err)
	defer server.Close()
	if uid, err := PeerUID(server); uid != os.Geteuid() || mode(t, path) != 0o600 {
		t.Errorf("uid %d (%v), mode %v", uid, err, mode(t, path))
	}
	if _, err := Listen(network, path); !errors.Is(err, unix.EADDRINUSE) {
		t.Errorf("listening on a live socket: %v", err)
	}
}

func TestListenKeepsAFileThatIsNoSocket(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	must(t, os.WriteFile(path, []byte("mine"), 0o600))
	useSocket(t, "unix", path)
	aside, _ := filepath.Glob(path + ".set-aside-*")
	if len(aside) != 1 {
		t.Fatalf("set aside: %v", aside)
	}
	if text, err := os.ReadFile(aside[0]); string(text) != "mine" {
		t.Fatalf("error %v, file %q", err, text)
	}
}
