// Package upgrade tests that a running cluster of the first release can be upgraded
// host by host, and that the two releases work side by side meanwhile.
package upgrade

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"coppice/internal/testing/expect"
	"coppice/internal/testing/testcluster"
)

const firstReleaseCommit = "d40997368b734877b647e67bb5bd5b6fd55cf47b"

var (
	errNoHistory = errors.New("the first release is built from the history of a full clone; run `git fetch --unshallow`")
	buildOnce    = sync.OnceValues(buildFirstRelease)
)

func TestMain(m *testing.M) { testcluster.Main(m, 2) }

// firstRelease returns the folder that holds the programs of the first release.
func firstRelease(t *testing.T) string {
	t.Helper()
	expect.SkipIfShort(t, "builds the first release")
	dir, err := buildOnce()
	if errors.Is(err, errNoHistory) {
		expect.Unavailable(t, err)
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// buildFirstRelease keeps what it builds in the user's cache, since a commit never changes.
func buildFirstRelease() (dir string, err error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir = filepath.Join(cache, "coppice-tools", "release-"+firstReleaseCommit)
	if holdsPrograms(dir) {
		return dir, nil
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return "", err
	}
	source, err := os.MkdirTemp(filepath.Dir(dir), "source-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(source)
	archive, built := filepath.Join(source, "source.tar"), filepath.Join(source, "built")
	if err := runIn("../..", "git", "archive", "--output", archive, firstReleaseCommit); err != nil {
		return "", fmt.Errorf("%w: %w", errNoHistory, err)
	}
	if err := runIn(source, "tar", "-xf", archive); err != nil {
		return "", err
	}
	if err := runIn(source, "go", "build", "-buildvcs=false", "-o", built+"/", "./cmd/..."); err != nil {
		return "", err
	}
	// The folder appears whole or not at all. Another run may have been quicker.
	if err := os.Rename(built, dir); err != nil && !holdsPrograms(dir) {
		return "", err
	}
	return dir, nil
}

func holdsPrograms(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, "coppice"))
	return err == nil
}

func runIn(dir string, argv ...string) error {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%q: %w: %s", argv, err, bytes.TrimSpace(output))
	}
	return nil
}
