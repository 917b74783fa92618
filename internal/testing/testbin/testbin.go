// Package testbin builds the real programs for end-to-end tests.
//
// They are built from the present sources, once for each test process, and only if a
// test asks for them. Packages testmachine and testcluster call Dir, and each test
// package that uses either calls Main.
//
// With COPPICE_TEST_RACE_BINARIES=1, a test binary that has the race detector
// builds Coppice with it too, and a race in any of its processes fails the test.
package testbin

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"coppice/internal/testing/apptrace"
)

var (
	folder    string
	buildOnce = sync.OnceValue(build)
)

// Dir returns a folder, open to any user, that holds coppice, monitor, decider
// and trace-app. They are built once for each test process.
func Dir(tb testing.TB) string {
	tb.Helper()
	if err := buildOnce(); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		if reports := takeRaceReports(); reports != "" {
			tb.Errorf("a program of this test, or of one beside it, had a data race:\n%s", reports)
		}
	})
	return folder
}

// Main runs the tests, removes what Dir built, and exits. Call it from TestMain.
func Main(m *testing.M) {
	// Under nohup SIGHUP is ignored, and the programs would inherit that. Catch it
	// instead, since exec resets a caught signal to its default.
	if signal.Ignored(syscall.SIGHUP) {
		signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
	}
	code := m.Run()
	if folder != "" {
		if reports := takeRaceReports(); reports != "" {
			fmt.Fprintln(os.Stderr, reports)
			code = 1
		}
		os.RemoveAll(folder)
	}
	os.Exit(code)
}

func build() (err error) {
	if folder, err = os.MkdirTemp("", "coppice-bin-"); err != nil {
		return err
	}
	race := wantsRace()
	err = errors.Join(
		goBuild(race, folder+"/", "coppice/cmd/coppice", "coppice/cmd/monitor", "coppice/cmd/decider"),
		goBuild(false, filepath.Join(folder, apptrace.Program), "coppice/internal/testing/apptrace/app"),
		dependOnSources(),
	)
	for _, name := range []string{".", "coppice", "monitor", "decider", apptrace.Program} {
		if err == nil {
			err = os.Chmod(filepath.Join(folder, name), 0o755)
		}
	}
	if err != nil || !race {
		return err
	}
	return errors.Join(
		os.Mkdir(raceFolder(), 0o700),
		os.Chmod(raceFolder(), 0o777|fs.ModeSticky),
		os.Setenv("GORACE", "atexit_sleep_ms=0 log_path="+filepath.Join(raceFolder(), "report")),
	)
}

func goBuild(race bool, out string, packages ...string) error {
	args, cgo := []string{"build", "-buildvcs=false", "-o", out}, "CGO_ENABLED=0"
	if race {
		args, cgo = append(args, "-race"), "CGO_ENABLED=1"
	}
	cmd := exec.Command("go", append(args, packages...)...)
	cmd.Env = append(os.Environ(), cgo)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("cannot build %v: %w\n%s", packages, err, output)
	}
	return nil
}

// dependOnSources stats every source file. `go test` records the files that a test
// looks at, and would otherwise reuse a cached result after a change to the programs.
func dependOnSources() error {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return fmt.Errorf("cannot find the module: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(goMod)))
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.IsDir() && path != root && strings.HasPrefix(entry.Name(), "."):
			return fs.SkipDir
		case strings.HasSuffix(path, ".go") || entry.Name() == "go.mod":
			_, _ = os.Stat(path) // only the look counts
		}
		return nil
	})
}

func wantsRace() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && os.Getenv("COPPICE_TEST_RACE_BINARIES") == "1" &&
		slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func raceFolder() string { return filepath.Join(folder, "races") }

func takeRaceReports() (reports string) {
	entries, _ := os.ReadDir(raceFolder()) // absent without the race detector
	for _, entry := range entries {
		path := filepath.Join(raceFolder(), entry.Name())
		if report, err := os.ReadFile(path); err == nil && os.Remove(path) == nil {
			reports += string(report)
		}
	}
	return reports
}
