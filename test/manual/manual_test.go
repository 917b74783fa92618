// Package manual_test checks the manual and the examples against the product: their
// definitions are valid, their links lead somewhere, and their commands exist.
package manual_test

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"coppice/internal/testing/testbin"
)

func TestMain(m *testing.M) { testbin.Main(m) }

var source = os.DirFS("../..")

// review collects the faults of one source tree's manual.
type review struct {
	files    fs.FS
	commands commands
	pages    map[string]*page
	examples []string
	faults   []string
}

func newReview(t *testing.T, files fs.FS) *review {
	t.Helper()
	r := &review{files: files, commands: askCommands(t), pages: map[string]*page{}}
	err := fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.IsDir() && (entry.Name() == ".git" || entry.Name() == "testdata"):
			err = fs.SkipDir
		case path.Ext(name) == ".md":
			r.pages[name], err = readPage(files, name)
		case path.Ext(name) == ".toml" && strings.HasPrefix(name, "examples/"):
			r.examples = append(r.examples, name)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *review) run() []string {
	for _, name := range r.examples {
		r.checkExample(name)
	}
	for _, p := range r.pages {
		for _, block := range p.blocks {
			r.checkBlock(block)
		}
		for _, span := range p.spans {
			r.checkSpan(span)
		}
		for _, link := range p.links {
			r.checkLink(link)
		}
	}
	slices.Sort(r.faults)
	return r.faults
}

func (r *review) fault(at piece, format string, args ...any) {
	r.faults = append(r.faults, fmt.Sprintf("%s:%d: %s", at.file, at.line, fmt.Sprintf(format, args...)))
}

func TestManualHasNoFault(t *testing.T) {
	r := newReview(t, source)
	if r.pages["README.md"] == nil || r.pages["CONTRIBUTING.md"] == nil || len(r.examples) == 0 {
		t.Fatalf("found only %d pages and %d examples", len(r.pages), len(r.examples))
	}
	for _, fault := range r.run() {
		t.Error(fault)
	}
}

func TestReadmeLeadsToEveryPage(t *testing.T) {
	r := newReview(t, source)
	for name := range r.pages {
		linked := slices.ContainsFunc(r.pages["README.md"].links, func(link piece) bool { return link.text == name })
		if strings.HasPrefix(name, "docs/") && !linked {
			t.Errorf("README.md has no link to %s", name)
		}
	}
}

func TestManualNamesEveryCommandAndFlag(t *testing.T) {
	r := newReview(t, source)
	named := map[string]bool{}
	for _, p := range r.pages {
		for _, code := range slices.Concat(p.blocks, p.spans) {
			for _, word := range commandWord.FindAllString(code.text, -1) {
				named[word] = true
			}
		}
	}
	for command, flags := range r.commands {
		for _, word := range append([]string{command}, flags...) {
			if word != "" && !named[word] {
				t.Errorf("the manual lacks %s, of `coppice %s`", word, command)
			}
		}
	}
}

func TestEachKindOfFaultIsFound(t *testing.T) {
	const valid = "[process.web]\ncommand = 'web'\n"
	block := func(language, text string) string { return "```" + language + "\n" + text + "\n```\n" }
	for _, c := range []struct{ name, page, example, want string }{
		{"valid definition", block("toml", valid), valid, ""},
		{"faulty example", "", valid + "comand = 'x'", `examples/a.toml:3: process.web: unknown key "comand"`},
		{"faulty block", "text\n\n" + block("toml", valid+"stop_timeout = true"), valid, "docs/a.md:4: the definition is refused"},
		{"block in a list", "- item\n\n  ```toml\n  [process.web]\n  ```\n", valid, "refused"},
		{"fragment", block("toml", "[[process.web.check]]\ntcp = 'a:1'"), valid, "refused"},
		{"completed fragment", block("toml", "# Add to examples/a.toml\n[[process.web.check]]\ntcp = 'a:1'"), valid, ""},
		{"faulty addition", block("toml", "# Add to examples/a.toml\n[[process.web.check]]\nudp = 'a:1'"), valid, `"udp"`},
		{"addition to nothing", block("toml", "# Add to examples/b.toml\n"+valid), valid, "examples/b.toml"},
		{"no language", block("", "x"), valid, "language"},
		{"indented block", "text\n\n    [process.web]\n", valid, "mark it as toml"},
		{"definition as text", block("text", valid), valid, "mark it as toml"},
		{"faulty JSON", block("json", "{a: 1}"), valid, "JSON"},
		{"good links", "# A `b`, c\n\n[x](#a-b-c) [y](../README.md#top) [z](../examples) [w](https://example.com/a.md)", valid, ""},
		{"missing file", "\n[x](b.md)", valid, "docs/a.md:2: there is no docs/b.md"},
		{"missing image", "![x](b.png)", valid, "no docs/b.png"},
		{"missing anchor", "| a |\n|---|\n| [x](../README.md#bottom) |", valid, "no heading #bottom"},
		{"good commands", block("sh", "coppice status --json | jq --raw-output . # coppice rocks --hard\nscp coppice h1:/bin/coppice"), valid, ""},
		{"unknown command", block("sh", "true\nsudo coppice stats"), valid, `docs/a.md:3: coppice has no command "stats"`},
		{"unknown flag", block("sh", "go run ./cmd/coppice up a.toml \\\n  --web=:80"), valid, "no flag --web"},
		{"another command's flag", block("console", "$ coppice status --follow\nout"), valid, "no flag --follow"},
		{"remote command", block("sh", "ssh h1 'coppice wait; coppice status -x'"), valid, "no flag -x"},
		{"daemon in a loop", block("sh", "coppice $daemon --rejoin"), valid, "`coppice decider` has no flag --rejoin"},
		{"command in prose", "Run `coppice apply --force`.", valid, "no flag --force"},
		{"short command in prose", "Run `apply [--force]`.", valid, "no flag --force"},
		{"flag in prose", "Give `--force`.", valid, "no command has the flag --force"},
		{"good test", "`go test ./... -run 'Lease|^$'`", valid, ""},
		{"missing package", block("sh", "go run ./nowhere"), valid, "no package ./nowhere"},
		{"missing test", "| a |\n|---|\n| `go test ./a -run 'Lease\\|Fence'` |", valid, `nothing matches "Fence"`},
	} {
		t.Run(c.name, func(t *testing.T) {
			faults := newReview(t, fstest.MapFS{
				"README.md":           {Data: []byte("# Top")},
				"docs/a.md":           {Data: []byte(c.page)},
				"examples/a.toml":     {Data: []byte(c.example)},
				"a/a_test.go":         {Data: []byte("func TestLease(t *testing.T) {}")},
				"cmd/coppice/main.go": {},
			}).run()
			if c.want == "" && len(faults) > 0 || c.want != "" && (len(faults) != 1 || !strings.Contains(faults[0], c.want)) {
				t.Errorf("got %q, want %q", faults, c.want)
			}
		})
	}
}
