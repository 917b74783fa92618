package apptrace

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// readText reads lines written with spaces for tabs and semicolons for line ends.
func readText(t *testing.T, text string) (Trace, error) {
	path := filepath.Join(t.TempDir(), "trace")
	must(t, os.WriteFile(path, []byte(strings.NewReplacer("; ", "\n", ";", "\n", " ", "\t").Replace(text)), 0o644))
	return Read(path)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestCheckSingleCopy(t *testing.T) {
	const first = "1 h1 db 1 10 start; "
	for _, c := range []struct{ name, rest, want string }{
		{"clean restart", "2 h1 db 1 10 stop; 3 h1 db 2 11 start;", ""},
		{"failover", "2 h1 db 1 10 alive; 3 h2 db 2 10 start; 4 h2 db 2 10 alive;", ""},
		{"other names", "2 h1 api 1 11 start; 3 h1 db 1 10 alive; 4 h1 api 1 11 alive;", ""},
		{"orphan in its time", "2 h1 db 1 12 orphan; 3 h1 db 1 10 alive; 4 h1 db 2 13 start;", ""},
		{"old copy runs on", "2 h2 db 2 10 start; 3 h1 db 1 10 alive;", "two copies of db"},
		{"old copy stops late", "2 h1 db 2 11 start; 3 h1 db 1 10 stop;", "two copies of db"},
		{"orphan runs on", "2 h1 db 1 10 stop; 3 h1 db 2 13 start; 4 h1 db 1 12 alive;", "two copies of db"},
		{"an older copy returns", "2 h2 db 2 10 start; 3 h3 db 3 10 start; 4 h1 db 1 10 alive;", "two copies of db"},
		{"time counts, not position", "3 h1 db 1 10 alive; 2 h2 db 2 10 start;", "two copies of db"},
		{"repeated here", "2 h1 db 1 10 stop; 3 h1 db 1 11 start;", "started twice"},
		{"numbers go back", "2 h1 db 3 11 start; 3 h1 db 2 12 start;", "went back"},
		{"repeated elsewhere", "2 h2 db 1 10 start;", "started twice"},
	} {
		l, err := readText(t, first+c.rest)
		must(t, err)
		if err := l.CheckSingleCopy(); (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.want)
		}
	}
}

func TestReadRefusesDamage(t *testing.T) {
	for _, line := range []string{"", "2 h1 db 1 10", "2 h1 db 1 10 dance", "x h1 db 1 10 stop", "2 h1 db -1 10 stop"} {
		if _, err := readText(t, "1 h1 db 1 10 start;"+line+";"); err == nil || !strings.Contains(err.Error(), "trace:2:") {
			t.Errorf("%q: got %v", line, err)
		}
	}
}

func TestQueries(t *testing.T) {
	l, err := readText(t, "1 h1 db 1 10 start; 2 h2 api 2 20 start; 3 h1 db 1 10 stop; 4 h2 db 3 21 start; 5 h2 db 3 21 rea")
	must(t, err)
	for want, got := range map[string][]string{
		"[db api db]":          l.Event(Start).Names(),
		"[db start db stop]":   l.Incarnation(1).Steps(),
		"[api start db start]": l.Host("h2").Steps(),
		"[db stop db start]":   l.Name("db").Since(3).Steps(),
	} {
		if fmt.Sprint(got) != want {
			t.Errorf("got %v, want %s", got, want)
		}
	}
	first, _ := l.First()
	last, _ := l.Last()
	if _, found := l.Name("web").Last(); found || first.Time != 1 || last != (Entry{4, "h2", "db", 3, 21, Start}) {
		t.Errorf("first %v, last %v, found web %t", first, last, found)
	}
}
