package testmachine

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
)

// commandLimit leaves a command that waits for await.Limit the time to say why it gave up.
const commandLimit = await.Limit + 5*time.Second

// Result is how a command ended.
type Result struct {
	Code           int
	Stdout, Stderr string
}

// check returns nil if the code is right, and the output has the phrases in their order.
func (r Result) check(code int, phrases ...string) error {
	if r.Code != code {
		return fmt.Errorf("exit code %d, want %d\n%s", r.Code, code, expect.Shorten(r.Stdout+r.Stderr))
	}
	return expect.InOrder(r.Stdout+r.Stderr, phrases...)
}

func (m *Machine) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(m.bin, program), args...)
	// With these settings only the lack of a terminal keeps colours out of the output.
	cmd.Env = slices.Concat(os.Environ(), []string{"COPPICE_STATE=" + m.Files.Path("state"), "TERM=xterm", "NO_COLOR="}, m.Env)
	m.Processes.claim(cmd)
	return cmd
}

// Run runs coppice, monitor or decider to its end.
func (m *Machine) Run(program string, args ...string) Result {
	m.T.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), commandLimit)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := m.command(ctx, program, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		m.T.Fatalf("%s %q did not end: %v\n%s", program, args, err, expect.Shorten(stdout.String()+stderr.String()))
	}
	m.Lacks(stdout.String()+stderr.String(), append([]string{"\x1b"}, m.Secrets...)...)
	return Result{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// Coppice runs a command that must exit with that code.
func (m *Machine) Coppice(code int, args ...string) Result {
	m.T.Helper()
	result := m.Run("coppice", args...)
	if err := result.check(code); err != nil {
		m.T.Fatalf("coppice %q: %v", args, err)
	}
	return result
}

// Expect is Coppice for arguments between spaces. The command must print the phrases
// in their order. It returns the standard output.
func (m *Machine) Expect(code int, line string, phrases ...string) string {
	m.T.Helper()
	result := m.Run("coppice", strings.Fields(line)...)
	if err := result.check(code, phrases...); err != nil {
		m.T.Fatalf("coppice %s: %v", line, err)
	}
	return result.Stdout
}

// Eventually repeats a command until Expect would accept it. It is for an answer
// that depends on how far a slow machine has come.
func (m *Machine) Eventually(code int, line string, phrases ...string) {
	m.T.Helper()
	await.NoError(m.T, "`coppice "+line+"` answers as expected", func() error {
		return m.Run("coppice", strings.Fields(line)...).check(code, phrases...)
	})
}

// Ask returns the answer of a command that must succeed, to which it adds --json.
func Ask[Answer any](m *Machine, line string) (answer Answer) {
	m.T.Helper()
	m.Must(json.Unmarshal([]byte(m.Expect(0, line+" --json")), &answer))
	return answer
}

// Spawn starts a coppice command in the background.
func (m *Machine) Spawn(args ...string) *Job {
	m.T.Helper()
	return m.SpawnTo(nil, "coppice", args...)
}

// SpawnTo starts coppice, monitor or decider in the background. Its standard output
// goes to stdout, unless that is nil, and the rest to Job.Output.
func (m *Machine) SpawnTo(stdout *os.File, program string, args ...string) *Job {
	m.T.Helper()
	cmd := m.command(context.Background(), program, args...)
	job := startJob(m.Assertions, m.Files, m.Processes, cmd, fmt.Sprintf("%s-%d.log", program, len(m.jobs)), stdout)
	m.jobs = append(m.jobs, job)
	return job
}

// Launch starts `coppice up` with three deciders and these flags, and does not wait for it.
func (m *Machine) Launch(flags ...string) *Job {
	m.T.Helper()
	return m.Spawn(append([]string{"up", "app.toml", "--deciders", "3"}, flags...)...)
}

// Up is Launch, and then Settle.
func (m *Machine) Up() *Job {
	m.T.Helper()
	job := m.Launch()
	m.Settle()
	return job
}
