// Package release holds each release to the ones before it: their exported Go
// API, what they send and store, and state folders that they wrote.
package release

import (
	"flag"
	"go/ast"
	"go/build"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

var update = flag.Bool("update", false, "add what is new to the lists in testdata")

const root = "../.."

// exportFiles maps each package that `coppice up` and the daemons need to its compiled types.
var exportFiles = sync.OnceValues(func() (map[string]string, error) {
	list := exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "coppice/internal/cli/up")
	list.Stderr = os.Stderr
	output, err := list.Output()
	files := map[string]string{}
	for line := range strings.Lines(string(output)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		files[path] = file
	}
	return files, err
})

// checkSource reads one of Coppice's packages from its source, which unlike the
// compiled form has the unexported types too.
func checkSource(t *testing.T, dir string) *types.Package {
	t.Helper()
	compiled, err := exportFiles()
	if err != nil {
		t.Fatal(err)
	}
	listed, err := build.ImportDir(filepath.Join(root, dir), 0)
	if err != nil {
		t.Fatal(err)
	}
	positions := token.NewFileSet()
	var files []*ast.File
	for _, name := range listed.GoFiles {
		file, err := parser.ParseFile(positions, filepath.Join(listed.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		files = append(files, file)
	}
	imports := importer.ForCompiler(positions, "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	// A package that is known only through another has none of its constants.
	for path := range compiled {
		if !strings.HasPrefix(path, "coppice/") {
			continue
		}
		if _, err := imports.Import(path); err != nil {
			t.Fatal(err)
		}
	}
	config := types.Config{IgnoreFuncBodies: true, Importer: imports}
	pkg, err := config.Check("coppice/"+dir, positions, files, nil)
	if err != nil {
		t.Fatal(err)
	}
	return pkg
}

func spell(typ types.Type) string { return types.TypeString(typ, (*types.Package).Name) }
