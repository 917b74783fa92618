package manual_test

import (
	"io/fs"
	"path"
	"regexp"
	"slices"
	"testing"
)

// A row of the table of folders: its folder, and the packages to start at.
var (
	folderRow = regexp.MustCompile("(?m)^\\| `(\\w+)/` \\|[^|]*\\|([^|]*)\\|")
	codeSpan  = regexp.MustCompile("`([^`]+)`")
)

func TestTheMapMatchesTheFolders(t *testing.T) {
	text, err := fs.ReadFile(source, "docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	var mapped []string
	for _, row := range folderRow.FindAllStringSubmatch(string(text), -1) {
		if row[1] == "internal" {
			continue // the table's head
		}
		folder := path.Join("internal", row[1])
		mapped = append(mapped, folder)
		for _, start := range codeSpan.FindAllStringSubmatch(row[2], -1) {
			if _, err := fs.Stat(source, path.Join(folder, start[1])); err != nil {
				t.Errorf("the map sends a reader to a package that is not there: %v", err)
			}
		}
	}
	folders, err := fs.Glob(source, "internal/*")
	if slices.Sort(mapped); err != nil || !slices.Equal(mapped, folders) {
		t.Errorf("the map has %v, and the folders are %v (%v)", mapped, folders, err)
	}
}
