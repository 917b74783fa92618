package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/internal/net/keys"
	"coppice/internal/net/rpc"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
	"coppice/recovery"
	"coppice/stablestore"
)

func TestMain(m *testing.M) {
	Reexec()
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// oneHost returns the flags for a cluster on a free port of this machine.
func oneHost(t *testing.T, processes string) []string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	dir := t.TempDir()
	config := filepath.Join(dir, "coppice.toml")
	must(t, os.WriteFile(config, fmt.Appendf(nil, "[host.h1]\naddress = %q\n%s", listener.Addr(), processes), 0o600))
	def, err := ReadDefinition(config)
	must(t, err)
	_, err = keys.Ensure(filepath.Join(dir, "keys"), def.Cluster.Name, def.HostOrder, def.Cluster.Deciders)
	must(t, err)
	return []string{"--config", config, "--keys", filepath.Join(dir, "keys"), "--state", filepath.Join(dir, "state"), "--supervised"}
}

func ask(ctx context.Context, files statedir.Files, request api.Request) (api.Response, error) {
	conn, err := statedir.Dial(ctx, "unix", files.Socket())
	if err != nil {
		return api.Response{}, err
	}
	defer conn.Close()
	return rpc.Call(ctx, conn, request)
}

func awaitState(t *testing.T, files statedir.Files, want aggregate.State) {
	t.Helper()
	await.NoError(t, fmt.Sprint("the process is ", want), func() error {
		response, err := ask(t.Context(), files, api.Request{Op: api.OpStatus})
		s := response.Status
		return await.Check(s != nil && s.AsWanted && s.Processes[0].State == want, "%+v, %v", s, err)
	})
}

func TestDaemonsLeaveNothingBehind(t *testing.T) {
	before := goleak.IgnoreCurrent()
	work := t.TempDir()
	flags := append(oneHost(t, "[process.web]\ncommand = \"touch here; exec sleep 60\"\nready = { file = \"here\" }\n"), "--dir", work)
	o, err := parseFlags(statedir.Monitor, append(flags, "--no-cgroups"))
	must(t, err)
	monitor, decider := statedir.FilesOf(o.State, statedir.Monitor, o.Host), statedir.FilesOf(o.State, statedir.Decider, o.Host)

	// The second round needs the first to have given up locks, stores and port.
	for round := range 2 {
		ctx, cancel := context.WithCancel(t.Context())
		var daemons sync.WaitGroup
		stop := func() { cancel(); daemons.Wait() }
		defer stop()
		daemons.Go(func() { report(t, RunMonitor(ctx, o, zaptest.NewLogger(t))) })
		daemons.Go(func() { report(t, RunDecider(ctx, o, zaptest.NewLogger(t))) })
		order := func(verb recovery.Verb) {
			command := recovery.Command{ID: recovery.CommandID(fmt.Sprint(verb, round)), Verb: verb, Name: "web"}
			if response, err := ask(ctx, decider, api.Request{Op: api.OpCommand, Command: &command}); err != nil || response.Error != nil {
				t.Fatalf("%s: %v, %v", verb, response.Error, err)
			}
		}
		if round > 0 {
			awaitState(t, monitor, aggregate.Down)
			order(recovery.Start)
		}
		awaitState(t, monitor, aggregate.Up)
		order(recovery.Stop)
		awaitState(t, monitor, aggregate.Down)

		// A client that says nothing must not keep a daemon from stopping.
		idle, err := statedir.Dial(ctx, "unix", decider.Socket())
		must(t, err)
		stop()
		idle.Close()
	}
	if _, err := os.Stat(filepath.Join(work, "here")); err != nil {
		t.Errorf("the process did not run in --dir: %v", err)
	}
	// One goroutine waits for the guard, which takes its time to exit.
	await.NoError(t, "no goroutine is left", func() error { return goleak.Find(before) })
}

func report(t *testing.T, err error) {
	if err != nil {
		t.Error(err)
	}
}

func TestBadFlagsNameTheRemedy(t *testing.T) {
	good := oneHost(t, "[process.web]\ncommand = \"true\"\n")
	for want, args := range map[string][]string{
		"--config FILE is missing":   good[2:],
		"coppice keys":               good[:2],
		"cannot read the definition": {"--config", "/nonexistent", "--keys", "keys"},
		"unexpected argument":        {"coppice.toml"},
		"see --help":                 {"--rejoin"},
	} {
		if _, err := parseFlags(statedir.Decider, args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q in it", args, err, want)
		}
	}
}

func TestLaterReleasesStoreIsKept(t *testing.T) {
	for key, value := range map[string][]byte{
		"definition": []byte("[process.web]\ncommand = \"true\"\nfuture = 1\n"),
		"monitor":    wire.Encode(map[int]int{99: 1}),
	} {
		o, err := parseFlags(statedir.Monitor, append(oneHost(t, "[process.web]\ncommand = \"true\"\n"), "--no-cgroups"))
		must(t, err)
		must(t, os.Mkdir(o.State, 0o700))
		path := statedir.FilesOf(o.State, statedir.Monitor, o.Host).Store()
		store, err := stablestore.Open(path)
		must(t, err)
		must(t, errors.Join(store.Write(map[string][]byte{key: value}), store.Close()))
		before, err := os.ReadFile(path)
		must(t, err)

		err = RunMonitor(t.Context(), o, zap.NewNop())
		if !errors.Is(err, wire.ErrNewer) || !strings.Contains(err.Error(), path) || strings.Contains(err.Error(), "move it away") {
			t.Errorf("a newer %s: %v", key, err)
		}
		if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
			t.Errorf("a store with a newer %s was changed", key)
		}
	}
}
