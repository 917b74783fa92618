package manual_test

import (
	"io/fs"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	snakeName = regexp.MustCompile(`\b[a-z]+(?:_[a-z]+)+\b|\bCOPPICE(?:_[A-Z]+)+\b`)

	// foreignNames belong to other programs, so Coppice's source need not have them.
	foreignNames = []string{
		"attrd_updater", "crm_simulate", "fast_commit", "fence_dummy", "fence_gce", "fence_scsi", "fence_zvmip", "missing_as_off", "sg_persist", "two_node",
	}
)

// This finds a key, JSON field or variable that is misspelt in the manual.
func TestNamesInTheManualAreInTheProduct(t *testing.T) {
	known := map[string]bool{}
	err := fs.WalkDir(source, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		product := strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go") || strings.HasSuffix(name, ".service")
		if err != nil || !product {
			return err
		}
		data, err := fs.ReadFile(source, name)
		for _, word := range snakeName.FindAll(data, -1) {
			known[string(word)] = true
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for name, p := range newReview(t, source).pages {
		for _, span := range p.spans {
			isName := strings.HasPrefix(name, "docs/") && snakeName.FindString(span.text) == span.text
			isMetric := strings.HasPrefix(span.text, "coppice_") // test/observe asks a running cluster for these
			if isName && !isMetric && !known[span.text] && !slices.Contains(foreignNames, span.text) {
				t.Errorf("%s:%d: the product has no %s; mend it, or add it to foreignNames", name, span.line, span.text)
			}
		}
	}
}
