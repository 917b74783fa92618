// Package inputs gives the real coppice files as users have them: saved by other
// editors, beyond the limits, or written for other supervisors.
package inputs

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/testing/await"
	"coppice/internal/testing/testbin"
)

func TestMain(m *testing.M) { testbin.Main(m) }

// folder is where a test's files are, and its commands run.
type folder struct {
	*testing.T
	bin, dir string
}

func newFolder(t *testing.T) folder {
	t.Parallel()
	return folder{t, testbin.Dir(t), t.TempDir()}
}

func (f folder) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f folder) write(name, text string) {
	path := filepath.Join(f.dir, name)
	f.must(os.MkdirAll(filepath.Dir(path), 0o700))
	f.must(os.WriteFile(path, []byte(text), 0o700))
}

// await waits until a file holds just this text.
func (f folder) await(name, want string) {
	f.Helper()
	f.must(await.Poll(func() error {
		if got, err := os.ReadFile(filepath.Join(f.dir, name)); string(got) != want {
			return fmt.Errorf("%s holds %q (error: %t), want %q", name, got, err != nil, want)
		}
		return nil
	}))
}

func (f folder) command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(f.bin, "coppice"), args...)
	cmd.Dir, cmd.Env = f.dir, append(os.Environ(), "COPPICE_STATE="+filepath.Join(f.dir, "state"), "TOKEN=the importer's")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, await.Limit
	return cmd
}

func (f folder) run(code int, args ...string) (out, errOut string) {
	f.Helper()
	ctx, cancel := context.WithTimeout(f.Context(), await.Limit)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := f.command(ctx, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != code {
		f.Fatalf("coppice %v: %v, want exit code %d\n%.2000s%.2000s", args, err, code, &stdout, &stderr)
	}
	return stdout.String(), stderr.String()
}

// up runs a definition until the test ends.
func (f folder) up(file string) {
	var output strings.Builder
	cmd := f.command(f.Context(), "up", file)
	cmd.Stdout, cmd.Stderr = &output, &output
	f.must(cmd.Start())
	f.Cleanup(func() {
		if _ = cmd.Wait(); f.Failed() || !cmd.ProcessState.Success() {
			f.Errorf("coppice up: %v\n%s", cmd.ProcessState, &output)
		}
	})
}

func (f folder) settled() (status api.Status) {
	f.Helper()
	f.must(await.Poll(func() error {
		out, _ := f.command(f.Context(), "status", "--json").Output() // the exit code repeats as_wanted
		if json.Unmarshal(out, &status) != nil || !status.AsWanted {
			return fmt.Errorf("not as wanted: %s", out)
		}
		return nil
	}))
	return status
}
