package cli

import (
	"context"
	"encoding"
	"flag"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/cli/importer"
	"coppice/internal/core/api"
	"coppice/internal/daemon"
	"coppice/internal/observe/alert"
	"coppice/internal/observe/web"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/version"
	"coppice/internal/testing/compat"
	"coppice/recovery"
)

var update = flag.Bool("update", false, "add what is new to "+surfaceFile+"; nothing is ever taken out")

const surfaceFile = "testdata/surface.txt"

// TestSurface holds the program to all that users' scripts may rely on.
func TestSurface(t *testing.T) {
	present := surface{}
	present.commands()
	present.daemons(t)
	present.outputs(t)
	present.values()
	present.served(t)
	compat.Hold(t, surfaceFile, slices.Collect(maps.Keys(present)), *update)
}

// surface is a set of promises, each a line.
type surface map[string]bool

func (s surface) add(format string, args ...any) { s[fmt.Sprintf(format, args...)] = true }

func (s surface) commands() {
	root := rootCommand(&console{out: io.Discard, errOut: io.Discard})
	for _, cmd := range append(root.Commands(), root) {
		s.add("command %s", cmd.Name())
		for count := range 3 {
			if cmd.Name() != "help" && cmd.Args != nil && cmd.Args(cmd, slices.Repeat([]string{"status"}, count)) == nil {
				s.add("command %s with arguments: %d", cmd.Name(), count)
			}
		}
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			s.add("command %s --%s %s", cmd.Name(), f.Name, f.Value.Type())
			if f.Shorthand != "" {
				s.add("command %s -%s is --%s", cmd.Name(), f.Shorthand, f.Name)
			}
		})
	}
}

// daemons adds the flags in the daemons' help. It also tries the hidden ones, which
// a running `coppice up` passes to the daemons of a later release.
func (s surface) daemons(t *testing.T) {
	for _, kind := range []statedir.Daemon{statedir.Monitor, statedir.Decider} {
		help, err := os.Create(filepath.Join(t.TempDir(), "help"))
		must(t, err)
		stdout := os.Stdout
		os.Stdout = help
		for _, hidden := range []string{"--local", "--dir"} {
			if daemon.Main(kind, []string{hidden, "x", "--help"}, nil) == exitFine {
				s.add("command %s %s string", kind, hidden)
			}
		}
		os.Stdout = stdout
		must(t, help.Close())
		text, err := os.ReadFile(help.Name())
		must(t, err)
		for _, match := range regexp.MustCompile(`(?m)^ +(--[a-z-]+)( [A-Z]+)?`).FindAllStringSubmatch(string(text), -1) {
			s.add("command %s %s %s", kind, match[1], map[bool]string{true: "bool", false: "string"}[match[2] == ""])
		}
	}
}

// outputs lists the fields of each kind of JSON. The tests of package single
// check that commands print no other.
func (s surface) outputs(t *testing.T) {
	for name, value := range map[string]any{
		"alert": alert.Alert{}, "apply": applyReport{}, "check": outline{}, "config": configReport{}, "error": errorReport{},
		"event": api.Event{}, "import": importer.Result{}, "keys": keysReport{}, "leave": leaveReport{}, "logs": logLine{},
		"order": receipt{}, "orders": batchReport{}, "plan": api.Plan{}, "rescue": rescueReport{}, "status": api.Status{}, "up-note": noteLine{},
		"up-output": outputLine{}, "version": version.Build{}, "why": api.Why{},
	} {
		s.fields(t, name, reflect.TypeOf(value))
	}
}

func (s surface) fields(t *testing.T, path string, object reflect.Type) {
	for field := range object.Fields() {
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case field.Anonymous:
			s.fields(t, path, pointee(field.Type))
		case !field.IsExported():
		case name == "":
			t.Errorf("%s.%s has no JSON name", object, field.Name)
		default:
			s.field(t, path+"."+name, pointee(field.Type), map[bool]string{true: " or absent"}[options != ""])
		}
	}
}

func (s surface) field(t *testing.T, path string, of reflect.Type, absence string) {
	kind := of.Kind().String()
	switch {
	case of == reflect.TypeFor[time.Time]():
		kind = "time"
	case of == reflect.TypeFor[api.Status]():
		kind = "status"
	case of.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		kind = "string"
	case of.Kind() == reflect.Slice:
		kind = "list"
		s.field(t, path+"[]", of.Elem(), "")
	case of.Kind() == reflect.Struct:
		kind = "object"
		s.fields(t, path, of)
	case of.ConvertibleTo(reflect.TypeFor[float64]()):
		kind = "number"
	}
	s.add("json %s %s%s", path, kind, absence)
}

func pointee(of reflect.Type) reflect.Type {
	if of.Kind() == reflect.Pointer {
		return of.Elem()
	}
	return of
}

// values lists the fixed words that fields and labels hold.
func (s surface) values() {
	for code, meaning := range map[int]string{
		exitFine: "fine", exitFailed: "not as wanted or refused", exitUsage: "bad usage or definition", exitNothingAnswers: "nothing answers",
	} {
		s.add("exit %d %s", code, meaning)
	}
	for field, words := range map[string][]any{
		"action":      {api.ActStop, api.ActStart, api.ActWait, api.ActRevoke, api.ActFence, api.ActVote, api.ActAddDecider, api.ActRemoveDecider, api.ActSwitch},
		"alert.kind":  {apptree.AlertRecovery, apptree.AlertFailover, apptree.AlertUntrusted, apptree.AlertQuorum},
		"alert.state": {alert.Recovering, alert.Moved, alert.Untrusted, alert.Lost, alert.Restored},
		"change":      {added, removed, changed},
		"code": {
			recovery.HostLeaving, recovery.HostNacked, recovery.HostRevoked, recovery.HostExpired, recovery.HostFenceCalled, recovery.HostFenceFailed,
			recovery.HostFenced, recovery.HostReadmitted, recovery.DefinitionApplied, recovery.DefinitionAborted,
		},
		"command": {
			recovery.Start, recovery.Stop, recovery.Restart, recovery.Clear, recovery.Pause, recovery.Resume, recovery.Move, recovery.Drain,
			recovery.Undrain, recovery.Fence, recovery.ConfirmOff, recovery.Halt, recovery.Boot, recovery.Define, recovery.Readmit,
		},
		"failure": {
			failed, badUsage, badDefinition, nothingAnswers, timedOut, blocked,
			api.Refused, api.NoSuchName, api.NoQuorum, api.Undecided, api.Forbidden, api.Unreachable,
		},
		"format": {importer.Supervisord, importer.Procfile},
		"kind": {
			recovery.AboutApp, recovery.AboutProcess, recovery.AboutHost, recovery.AboutDecider, recovery.AboutRecovery, recovery.AboutCommand, aboutCluster,
		},
		"lease": {api.LeaseNone, api.LeaseHeld, api.LeaseRevoked, api.LeaseExpired, api.LeaseFenced},
		"state": {
			aggregate.Unknown, aggregate.Up, aggregate.Crashed, aggregate.Untrusted, aggregate.Down, aggregate.Starting, aggregate.Stopping, aggregate.Conflict,
		},
	} {
		for _, word := range words {
			s.add("value %s %v", field, word)
		}
	}
}

// served asks a real server about a cluster that has one of everything.
func (s surface) served(t *testing.T) {
	status := api.NewStatus()
	status.Quorum, status.Apps, status.Processes = true, []api.App{{}}, []api.Process{{}}
	status.Hosts, status.Deciders = []api.Host{{KeysExpire: time.Now()}}, []api.Decider{{KeysExpire: time.Now()}}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	ended := make(chan error)
	go func() {
		ended <- web.Serve(t.Context(), listener, func(context.Context) (*api.Overview, error) { return &api.Overview{Status: status}, nil })
	}()
	t.Cleanup(func() { must(t, <-ended) })
	get := func(path string) string {
		response, err := http.Get("http://" + listener.Addr().String() + path)
		must(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		must(t, err)
		kind, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";")
		s.add("route %s %d %s", path, response.StatusCode, kind)
		return string(body)
	}
	get("/")
	for _, match := range regexp.MustCompile(`"(\w+)":(.)`).FindAllStringSubmatch(get("/healthz"), -1) {
		s.add("json healthz.%s %s", match[1], map[string]string{`"`: "string", "t": "bool", "f": "bool"}[match[2]])
	}
	metrics := get("/metrics")
	for _, match := range regexp.MustCompile(`# TYPE (coppice_\w+) (\w+)\n\w+(.*) `).FindAllStringSubmatch(metrics, -1) {
		s.add("metric %s%s %s", match[1], regexp.MustCompile(`="[^"]*"`).ReplaceAllString(match[3], ""), match[2])
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
