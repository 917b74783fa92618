package revive_test

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"coppice/internal/daemon"
	"coppice/internal/daemon/revive"
	"coppice/internal/net/keys"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
)

const asMonitor = "monitor-in"

// The lease outlasts any load, and h2 is only there to make web movable.
const definition = `
[cluster]
deciders = ["h1"]
lease = "1m"
[host.h1]
address = %q
[host.h2]
address = "127.0.0.1:1"
[process.web]
command = "echo $$ >>starts; exec sleep 100"
hosts = ["h1", "h2"]
`

func TestMain(m *testing.M) {
	daemon.Reexec()
	if len(os.Args) == 3 && os.Args[1] == asMonitor {
		fmt.Fprintln(os.Stderr, runMonitor(os.Args[2]))
		return
	}
	m.Run()
}

func options(dir string) (o daemon.Options, err error) {
	o = daemon.Options{Host: "h1", Config: dir + "/coppice.toml", Keys: dir + "/keys", State: dir + "/state", NoCgroups: true}
	o.File, err = daemon.ReadDefinition(o.Config)
	return o, err
}

// runMonitor writes its pid to the file "monitor" once it has started, or panics if it finds a file "panic".
func runMonitor(dir string) error {
	o, err := options(dir)
	if err != nil {
		return err
	}
	log, err := zap.NewProduction(zap.Hooks(func(entry zapcore.Entry) error {
		if entry.Message != "started" {
			return nil
		}
		if os.Remove(dir+"/panic") == nil {
			panic("a planted fault")
		}
		return os.WriteFile(dir+"/monitor", fmt.Append(nil, os.Getpid()), 0o600)
	}))
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	return daemon.RunMonitor(ctx, o, log)
}

type site struct {
	*testing.T
	dir string
}

func (s site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s site) read(name string) string {
	text, _ := os.ReadFile(filepath.Join(s.dir, name))
	return strings.TrimSpace(string(text))
}

func (s site) pid(name string) (pid int) {
	_, _ = fmt.Sscan(s.read(name), &pid) // zero until it is written
	return pid
}

// newSite runs a decider, and at the end kills what the monitors have left.
func newSite(t *testing.T) site {
	s := site{t, t.TempDir()}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	s.must(listener.Close())
	s.must(os.WriteFile(s.dir+"/coppice.toml", fmt.Appendf(nil, definition, listener.Addr()), 0o600))
	o, err := options(s.dir)
	s.must(err)
	_, err = keys.Ensure(o.Keys, o.File.Cluster.Name, o.File.HostOrder, o.File.Cluster.Deciders)
	s.must(err)
	o.Supervised = true
	ended := make(chan error)
	go func() { ended <- daemon.RunDecider(t.Context(), o, zap.NewNop()) }()
	t.Cleanup(func() {
		await.Until(t, "monitor and guard are gone", func() (gone bool) {
			gone = true
			for _, kind := range []statedir.Daemon{statedir.Guard, statedir.Monitor} {
				if pid, held := statedir.Holder(statedir.FilesOf(o.State, kind, "h1").Lock()); held && pid > 1 {
					gone = false
					_ = syscall.Kill(pid, syscall.SIGKILL) // it may be leaving already
				}
			}
			return gone
		})
		if web := s.pid("starts"); web > 1 {
			_ = syscall.Kill(web, syscall.SIGKILL)
		}
		s.must(<-ended)
	})
	return s
}

func TestMonitorComesBackFromPanicsAndUpgrades(t *testing.T) {
	s := newSite(t)
	self, err := os.Executable()
	s.must(err)
	binary := filepath.Join(s.dir, "coppice-monitor")
	s.must(os.Symlink(self, binary))
	_, err = (&revive.Command{Path: binary, Args: []string{binary, asMonitor, s.dir}}).Start()
	s.must(err)
	await.Until(t, "web runs", func() bool { return s.pid("starts") != 0 && s.pid("monitor") != 0 })
	web := s.pid("starts")
	crash := func() {
		old := s.pid("monitor")
		// As after a panic in a helper goroutine, nothing deferred runs.
		s.must(syscall.Kill(old, syscall.SIGQUIT))
		await.Until(t, "another monitor runs", func() bool { pid := s.pid("monitor"); return pid != old && pid != 0 })
	}

	s.must(os.WriteFile(s.dir+"/panic", nil, 0o600))
	crash()
	if _, err := os.Stat(s.dir + "/panic"); err == nil {
		t.Error("no monitor has panicked")
	}

	// The first attempt meets a broken binary, which then makes way for a good one.
	s.must(os.Remove(binary))
	s.must(os.WriteFile(binary, fmt.Appendf(nil, "#!/bin/sh\nln -sf %q \"$0\"; exit 1\n", self), 0o700))
	crash()
	if target, _ := os.Readlink(binary); target != self {
		t.Error("the monitor did not come back by the path that it was started with")
	}
	if got := s.read("starts"); got != fmt.Sprint(web) || syscall.Kill(web, 0) != nil {
		t.Errorf("web was process %d, and its starts are %q", web, got)
	}
}
