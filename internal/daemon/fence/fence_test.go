package fence

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/sys/spawn"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
)

type params = map[string]string

func TestMain(m *testing.M) {
	if len(os.Args) == 3 && os.Args[1] == "call" {
		fmt.Println(Run(context.Background(), "h1", off(os.Args[2], nil)))
		return
	}
	m.Run()
}

func off(agent string, p params) apptree.Fence {
	return apptree.Fence{Agent: agent, Params: p, Action: apptree.FenceOff, Timeout: time.Minute}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got error %v, want one with %q", err, want)
	}
}

func expectFile(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); string(got) != want {
		t.Errorf("%s holds %q (%v), want %q", path, got, err, want)
	}
}

func mock(t *testing.T, script string) string {
	path := filepath.Join(t.TempDir(), "fence_mock")
	must(t, os.WriteFile(path, []byte("#!/bin/sh\n"+script+"\n"), 0o755))
	return path
}

func needAgent(t *testing.T, name string) {
	if _, err := findAgent(name); err != nil && os.Getenv("CI") == "" {
		t.Skipf("%s: %v", name, err)
	}
}

func TestDummyAgent(t *testing.T) {
	needAgent(t, "fence_dummy")
	t.Setenv("PATH", "/usr/bin:/bin")
	status := filepath.Join(t.TempDir(), "status")
	must(t, os.WriteFile(status, []byte("on"), 0o644))
	f := off("fence_dummy", params{"status_file": status})
	for range 2 { // The second call finds the host off.
		must(t, Run(t.Context(), "h1", f))
		expectFile(t, status, "off")
	}
	f.Action = apptree.FenceReboot
	must(t, Run(t.Context(), "h1", f))
	expectFile(t, status, "on")

	err := Run(t.Context(), "h1", off("fence_dummy", params{"type": "fail", "power_timeout": "1", "pasword": "hunter2"}))
	expectError(t, err, "fence h1 with fence_dummy: exit status 1")
	expectError(t, err, "pasword=***")
	expectError(t, err, "Failed")
}

func TestParametersThatMakeAnAgentDoNothing(t *testing.T) {
	needAgent(t, "fence_dummy")
	for _, key := range []string{"help", "version"} {
		p := params{"status_file": filepath.Join(t.TempDir(), "status"), key: "1"}
		expectError(t, Run(t.Context(), "h1", off("fence_dummy", p)), "parameter "+key)
	}
}

func TestIPMIAgentAddressesTheDeviceAndNotTheHost(t *testing.T) {
	needAgent(t, "fence_ipmilan")
	tool := mock(t, `echo "$@" > "$0.args"; echo Chassis Power is off`)
	for _, portAsIP := range []bool{false, true} {
		p := params{"ip": "192.0.2.103", "ipmitool_path": tool}
		if portAsIP {
			p["port_as_ip"] = "1"
		}
		must(t, Run(t.Context(), "h1", off("fence_ipmilan", p)))
		args, err := os.ReadFile(tool + ".args")
		if !strings.Contains(string(args), "-H 192.0.2.103 ") {
			t.Errorf("with %v, ipmitool got %q (%v)", p, args, err)
		}
	}
}

func TestInput(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "@supervisor")
	agent := mock(t, `{ printf %s "$*$NOTIFY_SOCKET"; cat; } > "$0.input"`)
	for want, p := range map[string]params{
		"nodename=h1\nplug=h1\naction=off\n":            {"action": "status"},
		"nodename=h1\nplug=3\naction=off\n":             {"plug": "3"},
		"nodename=h1\npasswd=a=b\nport=3\naction=off\n": {"port": "3", "passwd": "a=b"},
		"nodename=vm1\nplug=vm1\naction=off\n":          {"nodename": "vm1"},
	} {
		must(t, Run(t.Context(), "h1", off(agent, p)))
		expectFile(t, agent+".input", want)
	}
}

func TestFailures(t *testing.T) {
	agent := mock(t, "exit 0")
	for want, f := range map[string]apptree.Fence{
		"single line":     off(agent, params{"password": "x\nplug=h2"}),
		"only letters":    off(agent, params{"plug=h2\nx": ""}),
		`action is "on"`:  {Agent: agent, Action: "on", Timeout: time.Minute},
		"timeout must be": {Agent: agent, Action: apptree.FenceOff},
		"install it":      off("fence_no_such_agent", nil),
		"exit status 2":   off(mock(t, "exit 2"), nil),
		"signal: killed":  off(mock(t, "kill -9 $$"), nil),
		"end of it":       off(mock(t, `yes | head -c 3000000; printf 'end\n of it' >&2; exit 1`), nil),
	} {
		err := Run(t.Context(), "h1", f)
		expectError(t, err, want)
		if len(err.Error()) > 1000 || strings.Contains(err.Error(), "\n") {
			t.Errorf("not one short line: %q", err)
		}
	}
}

func TestSecretsAreHidden(t *testing.T) {
	p := params{"password": `"QQ'Z\Z"`, "snmp_priv_passwd": "JJXX", "api": "XXWW", "ip": "192.0.2.9", "lanplus": "1"}
	output := `192.0.2.9 QQ'Z\Z 'QQ'"'"'Z\Z' QQ\'Z\\Z JJXXWW 1`
	// Padding moves the start of the part shown through every secret.
	for padding := shownBytes - len(output); padding <= shownBytes; padding++ {
		transcript := newTranscript(p)
		for _, b := range []byte(output + strings.Repeat(" ", padding)) {
			_, _ = transcript.Write([]byte{b})
		}
		got := transcript.redacted()
		if strings.ContainsAny(got, "QZJXW") || padding+len(output) == shownBytes && got != `192.0.2.9 *** '***' *** *** 1` {
			t.Errorf("with padding %d: %q", padding, got)
		}
	}
}

// family is an agent that leaves a child. Both hold a FIFO, which ends when they do.
type family struct {
	t     *testing.T
	agent string
	fifo  *os.File
	// ours keeps the FIFO from ending before the agent has opened it.
	ours *os.File
}

func newFamily(t *testing.T, then string) family {
	agent := mock(t, `trap '' TERM; exec 3> "$0.fifo"; sleep 60 & printf . >&3; `+then)
	must(t, syscall.Mkfifo(agent+".fifo", 0o600))
	fifo, err := os.OpenFile(agent+".fifo", os.O_RDONLY|syscall.O_NONBLOCK, 0)
	must(t, err)
	t.Cleanup(func() { fifo.Close() })
	must(t, fifo.SetReadDeadline(time.Now().Add(30*time.Second)))
	ours, err := os.OpenFile(agent+".fifo", os.O_WRONLY, 0)
	must(t, err)
	return family{t, agent, fifo, ours}
}

func (f family) awaitStart() {
	_, err := f.fifo.Read(make([]byte, 1))
	must(f.t, err)
}

func (f family) awaitEnd() {
	must(f.t, f.ours.Close())
	if _, err := io.ReadAll(f.fifo); err != nil {
		f.t.Errorf("the agent or its child lives on: %v", err)
	}
}

func TestNothingOutlivesTheCall(t *testing.T) {
	t.Run("success", func(t *testing.T) {
		f := newFamily(t, "exit 0")
		must(t, Run(t.Context(), "h1", off(f.agent, nil)))
		f.awaitStart()
		f.awaitEnd()
	})
	t.Run("timeout", func(t *testing.T) {
		f := newFamily(t, "wait")
		fence := off(f.agent, nil)
		fence.Timeout = 200 * time.Millisecond
		err := Run(t.Context(), "h1", fence)
		// On a busy machine the time can run out before the agent runs, which is another case.
		for errors.Is(err, spawn.ErrHangs) && fence.Timeout < 10*time.Second {
			fence.Timeout *= 2
			err = Run(t.Context(), "h1", fence)
		}
		expectError(t, err, "no result within "+fence.Timeout.String())
		f.awaitEnd()
	})
	t.Run("cancel", func(t *testing.T) {
		f := newFamily(t, "wait")
		ctx, cancel := context.WithCancel(t.Context())
		result := make(chan error, 1)
		go func() { result <- Run(ctx, "h1", off(f.agent, nil)) }()
		f.awaitStart()
		cancel()
		f.awaitEnd()
		if err := <-result; !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	})
	t.Run("caller killed", func(t *testing.T) {
		f := newFamily(t, "wait")
		caller := exec.Command("/proc/self/exe", "call", f.agent)
		must(t, caller.Start())
		f.awaitStart()
		must(t, caller.Process.Kill())
		_ = caller.Wait()
		f.awaitEnd()
	})
}

func TestAgentWhoseExecHangsTimesOutAndFreezesNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "agent")
	if err := os.WriteFile(path, []byte("#!/bin/sh\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	release, err := nscluster.HangExecOf(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = release() }() // the test is over
	ended := make(chan error, 1)
	go func() {
		ended <- Run(t.Context(), "h1", apptree.Fence{Agent: path, Action: apptree.FenceOff, Timeout: time.Second})
	}()
	await.Until(t, "the call returns", func() bool {
		runtime.GC()
		return len(ended) > 0
	})
	if err := <-ended; err == nil || !strings.Contains(err.Error(), "its exec hangs") {
		t.Errorf("it gives %v", err)
	}
}
