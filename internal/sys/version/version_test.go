package version

import (
	"runtime/debug"
	"strings"
	"testing"
)

func TestTheLinkersWordComesFirst(t *testing.T) {
	stamped := &debug.BuildInfo{
		Main:     debug.Module{Version: "v1.2.3"},
		Settings: []debug.BuildSetting{{Key: "vcs.revision", Value: "0123456789abcdef"}},
	}
	for want, build := range map[string]Build{
		"coppice devel (go":                      describe("", "", &debug.BuildInfo{Main: debug.Module{Version: "(devel)"}}),
		"coppice 2.0.0 (go":                      describe("2.0.0", "", nil),
		"coppice 1.2.3 (commit 0123456789ab, go": describe("", "", stamped),
		"coppice 2.0.0 (commit fedcba, go":       describe("2.0.0", "fedcba", stamped),
	} {
		if got := build.String(); !strings.HasPrefix(got, want) {
			t.Errorf("got %q, want it to begin with %q", got, want)
		}
	}
}
