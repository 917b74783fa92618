// Package version says which build of Coppice this is, for the commands and daemons
// to print and report. What the linker has set wins over what Go has recorded.
package version

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
)

// The package build sets these with the linker's -X.
var release, commit string

// Build describes this binary.
type Build struct {
	// Version is "devel" for a build that no release or module version names.
	Version string `json:"version"`
	// Commit is empty where it is not known.
	Commit   string `json:"commit"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

// This returns the running binary's build.
func This() Build {
	info, _ := debug.ReadBuildInfo()
	return describe(release, commit, info)
}

func describe(release, commit string, info *debug.BuildInfo) Build {
	if info != nil {
		if module, tagged := strings.CutPrefix(info.Main.Version, "v"); tagged {
			release = cmp.Or(release, module)
		}
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				commit = cmp.Or(commit, setting.Value)
			}
		}
	}
	return Build{Version: cmp.Or(release, "devel"), Commit: commit, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
}

func (b Build) String() string {
	details := []string{b.Go, b.Platform}
	if b.Commit != "" {
		details = append([]string{fmt.Sprintf("commit %.12s", b.Commit)}, details...)
	}
	return fmt.Sprintf("coppice %s (%s)", b.Version, strings.Join(details, ", "))
}
