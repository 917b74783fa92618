// Command packaging builds Coppice's .deb and .rpm.
//
//	go run ./packaging [-version 1.2.3] [-arch arm64] [-out dist]
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"

	"coppice/internal/cli"
)

const nfpmVersion = "v2.48.0"

// versionSyntax is what both dpkg and rpm take.
var versionSyntax = regexp.MustCompile(`^[0-9][0-9A-Za-z.+~]*$`)

// release is what is to be built.
type release struct {
	version, commit, arch, maintainer string
	date                              time.Time
	formats                           []string
	out                               string
}

func main() {
	if len(os.Args) == 3 && os.Args[1] == helpOf {
		os.Exit(cli.Main([]string{os.Args[2], "--help"}))
	}
	var r release
	flag.StringVar(&r.version, "version", "", "the `VERSION`, such as 1.2.3 (default: from git)")
	flag.StringVar(&r.arch, "arch", runtime.GOARCH, "the architecture, as Go's `GOARCH` names it")
	flag.StringVar(&r.maintainer, "maintainer", "Coppice", "the packages' maintainer, as `'NAME <ADDRESS>'`")
	flag.StringVar(&r.out, "out", "dist", "the `DIR` for the packages")
	formats := flag.String("formats", "deb,rpm", "the `LIST` of formats")
	flag.Parse()
	r.formats = strings.Split(*formats, ",")
	if err := r.build(); err != nil {
		fmt.Fprintln(os.Stderr, "packaging:", err)
		os.Exit(1)
	}
}

func (r *release) build() error {
	if err := r.complete(); err != nil {
		return err
	}
	nfpm, err := findNfpm()
	if err != nil {
		return err
	}
	stage, err := os.MkdirTemp("", "coppice-package-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(stage)
	if err := errors.Join(r.compile(stage), writeManual(stage, r.version, r.date), writeCompletions(stage), os.MkdirAll(r.out, 0o755)); err != nil {
		return err
	}
	env := []string{
		"STAGE=" + stage, "VERSION=" + r.version, "ARCH=" + r.arch, "MAINTAINER=" + r.maintainer,
		"SOURCE_DATE_EPOCH=" + strconv.FormatInt(r.date.Unix(), 10),
	}
	for _, format := range r.formats {
		if err := run(env, nfpm, "package", "--config", "packaging/nfpm.yaml", "--packager", format, "--target", r.out); err != nil {
			return err
		}
	}
	return nil
}

// complete checks the flags, fills in what git knows, and enters the module's folder.
func (r *release) complete() (err error) {
	if flag.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q; see -help", flag.Arg(0))
	}
	for _, format := range r.formats {
		if format != "deb" && format != "rpm" {
			return fmt.Errorf("there is no format %q; give deb, rpm or both", format)
		}
	}
	if r.out, err = filepath.Abs(r.out); err != nil {
		return err
	}
	if err := os.Chdir(filepath.Dir(answer("go", "env", "GOMOD"))); err != nil {
		return err
	}
	if _, err := os.Stat("packaging/nfpm.yaml"); err != nil {
		return fmt.Errorf("%w; run this in Coppice's source folder", err)
	}
	r.commit, r.date = answer("git", "rev-parse", "HEAD"), time.Now().UTC()
	if seconds, err := strconv.ParseInt(answer("git", "log", "-1", "--format=%ct"), 10, 64); err == nil {
		r.date = time.Unix(seconds, 0).UTC()
	}
	if r.version == "" {
		r.version = versionOf(answer("git", "describe", "--tags", "--long", "--match", "v[0-9]*"), answer("git", "rev-list", "--count", "HEAD"))
	}
	if r.version = strings.TrimPrefix(r.version, "v"); !versionSyntax.MatchString(r.version) {
		return fmt.Errorf("%q cannot be a package's version; give -version one such as 1.2.3 or 1.3.0~rc1", r.version)
	}
	return nil
}

// versionOf turns git's description into a version that grows with each commit.
func versionOf(described, commits string) string {
	parts := regexp.MustCompile(`^v(.+)-(\d+)-g[0-9a-f]+$`).FindStringSubmatch(described)
	if parts == nil {
		return strings.TrimSuffix("0.0.0+git"+commits, "+git")
	}
	tag := strings.ReplaceAll(parts[1], "-", "~")
	if parts[2] == "0" {
		return tag
	}
	return tag + "+git" + parts[2]
}

func (r *release) compile(stage string) error {
	bin := filepath.Join(stage, "bin")
	stamp := fmt.Sprintf("-s -w -X coppice/internal/sys/version.release=%s -X coppice/internal/sys/version.commit=%s", r.version, r.commit)
	err := run([]string{"CGO_ENABLED=0", "GOOS=linux", "GOARCH=" + r.arch},
		"go", "build", "-trimpath", "-buildvcs=false", "-ldflags", stamp, "-o", bin+"/", "./cmd/coppice", "./cmd/monitor", "./cmd/decider")
	if err != nil {
		return err
	}
	return errors.Join(
		os.Rename(filepath.Join(bin, "monitor"), filepath.Join(bin, "coppice-monitor")),
		os.Rename(filepath.Join(bin, "decider"), filepath.Join(bin, "coppice-decider")))
}

// findNfpm builds nfpm on first use. Its many modules stay out of go.mod that way.
func findNfpm() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "coppice-tools", "nfpm-"+nfpmVersion)
	path := filepath.Join(dir, "nfpm")
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	fmt.Fprintf(os.Stderr, "building nfpm %s in %s; this takes a few minutes, once\n", nfpmVersion, dir)
	return path, run([]string{"GOBIN=" + dir}, "go", "install", "github.com/goreleaser/nfpm/v2/cmd/nfpm@"+nfpmVersion)
}

func run(env []string, argv ...string) error {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), env...), os.Stdout, os.Stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s %s: %w", filepath.Base(argv[0]), argv[1], err)
	}
	return nil
}

// answer returns what a command prints, or "" if it fails.
func answer(argv ...string) string {
	output, err := exec.Command(argv[0], argv[1:]...).Output()
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(output))
}
