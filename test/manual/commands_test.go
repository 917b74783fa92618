package manual_test

import (
	"fmt"
	"io/fs"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"coppice/internal/testing/testbin"
)

// commands has the flags of each command of coppice, and under "" its own.
type commands map[string][]string

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z]+)  +[A-Z]`)
	helpFlag    = regexp.MustCompile(`(?m)^ +(?:-\w, )?(--[a-z-]+)`)

	// asked keeps the answer for the later tests.
	asked commands
)

// askCommands reads the real program's help.
func askCommands(t *testing.T) commands {
	t.Helper()
	if asked != nil {
		return asked
	}
	help := func(pattern *regexp.Regexp, command string) (found []string) {
		output, err := exec.Command(filepath.Join(testbin.Dir(t), "coppice"), strings.Fields(command+" --help")...).Output()
		for _, match := range pattern.FindAllSubmatch(output, -1) {
			found = append(found, string(match[1]))
		}
		if err != nil || len(found) == 0 {
			t.Fatalf("coppice %s --help: %v\n%s", command, err, output)
		}
		return found
	}
	all := commands{}
	for _, command := range append(help(helpCommand, ""), "") {
		all[command] = append(help(helpFlag, command), "--help")
	}
	asked = all
	return all
}

var (
	comment = regexp.MustCompile(`(^|\s)#.*`)
	// A call reaches to the end of the simple command, or of the quotes that it stands in.
	coppiceCall = regexp.MustCompile("(?:^|[\\s'(`]|\\./(?:cmd/)?)coppice +([^;&<>'`)]*?)(?: \\||[;&<>'`)]|$)")
	commandWord = regexp.MustCompile(`-{0,2}[a-z][a-z-]*`)
	flagWord    = regexp.MustCompile(`(?:^|[\s\[])(--?[a-z][a-z-]*)`)
	goCall      = regexp.MustCompile(`\bgo (?:run|test|build|install|doc) .*`)
	goPackage   = regexp.MustCompile(` (\./[\w./-]*[\w.])`)
	goTests     = regexp.MustCompile(` -(?:run|bench) '?([^' ]+)`)
	testName    = regexp.MustCompile(`(?m)^func ((?:Test|Benchmark|Fuzz|Example)\w*)`)
)

func (r *review) checkScript(block piece) {
	for i, line := range strings.Split(strings.ReplaceAll(block.text, "\\\n", " "), "\n") {
		if block.language == "sh" || strings.HasPrefix(line, "$ ") {
			r.checkLine(piece{file: block.file, line: block.line + i, text: comment.ReplaceAllString(line, "")})
		}
	}
}

// checkSpan also knows the short forms of prose: `status --watch`, and `--watch` alone.
func (r *review) checkSpan(span piece) {
	first, rest, _ := strings.Cut(span.text, " ")
	switch {
	case strings.HasPrefix(first, "--"):
		for _, flags := range r.commands {
			if slices.Contains(flags, first) {
				return
			}
		}
		r.fault(span, "no command has the flag %s", first)
	case first != "" && r.commands[first] != nil:
		r.checkFlags(span, first, rest)
	default:
		r.checkLine(span)
	}
}

func (r *review) checkLine(line piece) {
	if call := goCall.FindString(line.text); call != "" {
		r.checkGo(line, call)
	}
	for _, call := range coppiceCall.FindAllStringSubmatch(line.text, -1) {
		switch command, rest, _ := strings.Cut(call[1], " "); {
		case strings.Contains(command, ":"): // scp copies the program to a host
		case command == "$daemon":
			r.checkFlags(line, "monitor", rest)
			r.checkFlags(line, "decider", rest)
		case strings.HasPrefix(command, "-"):
			r.checkFlags(line, "", call[1])
		case r.commands[command] == nil:
			r.fault(line, "coppice has no command %q", command)
		default:
			r.checkFlags(line, command, rest)
		}
	}
}

func (r *review) checkFlags(at piece, command, arguments string) {
	for _, flag := range flagWord.FindAllStringSubmatch(arguments, -1) {
		if !slices.Contains(r.commands[command], flag[1]) {
			r.fault(at, "`coppice %s` has no flag %s", command, flag[1])
		}
	}
}

// checkGo looks for the packages and tests of a call. `go test` itself passes when its pattern matches nothing.
func (r *review) checkGo(at piece, call string) {
	var tests []string
	for _, match := range goPackage.FindAllStringSubmatch(call, -1) {
		found, err := r.testsOf(match[1])
		if tests = append(tests, found...); err != nil {
			r.fault(at, "%v", err)
		}
	}
	for _, match := range goTests.FindAllStringSubmatch(call, -1) {
		for choice := range strings.SplitSeq(match[1], "|") {
			pattern, err := regexp.Compile(strings.Split(choice, "/")[0])
			if choice != "^$" && (err != nil || !slices.ContainsFunc(tests, pattern.MatchString)) {
				r.fault(at, "nothing matches %q in: %s", choice, call)
			}
		}
	}
}

func (r *review) testsOf(packages string) (tests []string, err error) {
	root, below := strings.CutSuffix(packages, "/...")
	root = path.Clean(root)
	if _, err := fs.Stat(r.files, root); err != nil {
		return nil, fmt.Errorf("there is no package %s", packages)
	}
	err = fs.WalkDir(r.files, root, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && name != root && (!below || entry.Name() == ".git") {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(name, "_test.go") {
			return err
		}
		data, err := fs.ReadFile(r.files, name)
		for _, match := range testName.FindAllSubmatch(data, -1) {
			tests = append(tests, string(match[1]))
		}
		return err
	})
	return tests, err
}
