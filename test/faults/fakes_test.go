package faults

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testhost"
)

// patches change the standard library in a build for these tests alone, so the
// shipped binaries have no hook. Each host has its own /run.
var patches = []struct{ file, after, insert string }{
	{
		// The monotonic reading stays as it is, as in a real step.
		file:   "time/time.go",
		after:  "func Now() Time {\n\tsec, nsec, mono := runtimeNow()\n",
		insert: "if wallOffset != nil { sec += *wallOffset };",
	},
	{file: "time/offset.go", insert: offsetSource},
	{
		// Unlike a frozen file system, this leaves the process killable.
		file:   "syscall/zsyscall_linux_" + runtime.GOARCH + ".go",
		after:  "func Fdatasync(fd int) (err error) {\n",
		insert: `for Access("/run/disk-hangs", 0) == nil { Nanosleep(&Timespec{Nsec: 2e7}, nil) };`,
	},
}

// offsetSource maps the file, because timers call time.Now where no system call may be made.
const offsetSource = `package time

import ("syscall"; "unsafe")

var wallOffset = func() *int64 {
	fd, err := syscall.Open("/run/wall-offset", syscall.O_RDONLY, 0)
	if err != nil { return nil }
	defer syscall.Close(fd)
	seconds, err := syscall.Mmap(fd, 0, 8, syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil { panic(err) }
	return (*int64)(unsafe.Pointer(&seconds[0]))
}()
`

var fakeBuild struct {
	sync.Once
	err error
}

// fakeBinaries returns a folder like that of testbin.Dir, with patched daemons.
func fakeBinaries(t *testing.T) string {
	t.Helper()
	testhost.SkipIfShort(t)
	plain := testbin.Dir(t)
	dir := filepath.Join(plain, "fake")
	fakeBuild.Do(func() { fakeBuild.err = buildFakes(plain, dir) })
	if fakeBuild.err != nil {
		t.Fatal(fakeBuild.err)
	}
	return dir
}

func buildFakes(plain, dir string) error {
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	overlay, err := writeOverlay(dir)
	if err != nil {
		return err
	}
	build := exec.Command("go", "build", "-buildvcs=false", "-overlay", overlay, "-o", dir+"/", "coppice/cmd/monitor", "coppice/cmd/decider")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("cannot build the patched daemons: %w\n%s", err, output)
	}
	link := func(name string) error { return os.Symlink(filepath.Join(plain, name), filepath.Join(dir, name)) }
	return errors.Join(link("coppice"), link("trace-app"))
}

func writeOverlay(dir string) (path string, err error) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return "", fmt.Errorf("cannot find the standard library: %w", err)
	}
	replace := map[string]string{}
	for _, patch := range patches {
		original := filepath.Join(strings.TrimSpace(string(root)), "src", patch.file)
		text, err := os.ReadFile(original)
		if isNew := patch.after == ""; err != nil && !isNew {
			return "", err
		}
		head, tail, found := strings.Cut(string(text), patch.after)
		if !found {
			return "", fmt.Errorf("%s lacks %q; adapt the patch to this version of Go", original, patch.after)
		}
		replace[original] = filepath.Join(dir, filepath.Base(patch.file))
		if err := os.WriteFile(replace[original], []byte(head+patch.after+patch.insert+tail), 0o600); err != nil {
			return "", err
		}
	}
	overlay, err := json.Marshal(struct{ Replace map[string]string }{replace})
	path = filepath.Join(dir, "overlay.json")
	return path, errors.Join(err, os.WriteFile(path, overlay, 0o600))
}
