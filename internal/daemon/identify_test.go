package daemon

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/net/keys"
	"coppice/internal/sys/statedir"
)

func TestStoresAndKeysSayWhichHostThisIs(t *testing.T) {
	dir := t.TempDir()
	hosts := []apptree.HostName{"a", "b", "c"}
	_, err := keys.Ensure(dir, "test", hosts, hosts[:1])
	must(t, err)
	for _, c := range []struct {
		stores      []apptree.HostName
		keys        string
		guess, want apptree.HostName
	}{
		{nil, "a", "b", "b"},
		{hosts[:1], "a", "renamed", "a"},
		{hosts[:1], "lost", "renamed", "a"},
		{hosts[:1], "", "b", "a"},
		{hosts[:1], "c", "c", "c"}, // a clone that has got its own keys
		{hosts[:2], "b", "renamed", "b"},
		{hosts[:2], "", "b", "b"},
		{hosts[:2], "", "renamed", "renamed"},
	} {
		o := Options{Keys: filepath.Join(dir, c.keys)}
		if got := o.hostAmong(statedir.Monitor, c.stores, c.guess); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestStoreOfNoClusterStandsInForNothing(t *testing.T) {
	flags := append(oneHost(t, "[process.web]\ncommand = \"true\"\n"), "--no-cgroups")
	o, err := parseFlags(statedir.Monitor, flags)
	must(t, err)
	must(t, os.Mkdir(o.State, 0o700))
	store, _, err := openStore(statedir.FilesOf(o.State, statedir.Monitor, o.Host).Store(), zap.NewNop())
	must(t, err)
	store.close()
	must(t, os.Remove(o.Config))
	if _, err := parseFlags(statedir.Monitor, append(flags, "--rejoin")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("with --rejoin: %v", err)
	}
	o, err = parseFlags(statedir.Monitor, flags)
	must(t, err)
	if err := RunMonitor(t.Context(), o, zap.NewNop()); !errors.As(err, &usageError{}) {
		t.Errorf("got %v", err)
	}
}
