package up

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/run/jobdir"
	"coppice/internal/sys/statedir"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func add(t *testing.T, path, text string) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	must(t, err)
	defer file.Close()
	_, err = file.WriteString(text)
	must(t, err)
}

func rotate(t *testing.T, path string) {
	t.Helper()
	for age := 3; age > 1; age-- {
		_ = os.Rename(fmt.Sprint(path, ".", age-1), fmt.Sprint(path, ".", age)) // it may not exist yet
	}
	must(t, os.Rename(path, path+".1"))
}

func TestTailFollowsRotation(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.log")
	add(t, path, "old ")
	tail := tailFromEnd(path)
	expect := func(want string) {
		t.Helper()
		got := ""
		for piece := tail.next(); len(piece) > 0; piece = tail.next() {
			got += string(piece)
		}
		if got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	expect("")
	add(t, path, "1")
	rotate(t, path)
	expect("1") // before the new file exists
	add(t, path, "2")
	rotate(t, path)
	add(t, path, "33")
	expect("233")
	must(t, os.Truncate(path, 0))
	add(t, path, "4")
	expect("4")

	// Left far behind, it goes on with the oldest that is kept.
	held, err := os.Open(path) // so that no new file gets its inode
	must(t, err)
	defer held.Close()
	for _, text := range []string{"5", "6", "7", "8", "9"} {
		rotate(t, path)
		add(t, path, text)
	}
	expect("6789")
}

func TestOutputComesInBoundedLines(t *testing.T) {
	dir, lines := t.TempDir(), make(chan string, 16)
	screen := newScreen(func(line Line) { lines <- fmt.Sprint(line.Output.Name, "@", line.Output.Host, " ", line.Output.Text) })
	defer screen.close()
	follower, err := followOutput(dir, []apptree.HostName{"h1"}, screen)
	must(t, err)
	defer follower.finish()
	long := strings.Repeat("x", maxLine)
	add(t, jobdir.Folder(statedir.FilesOf(dir, statedir.Monitor, "h1").Folder()).Log("web"), "one\n\n"+long+"y\nunfinished")
	for _, want := range []string{"one", "", long, "y", "unfinished"} {
		select {
		case got := <-lines:
			if got != "web@h1 "+want {
				t.Fatalf("got %.40q, want %.40q", got, want)
			}
		case <-time.After(30 * time.Second):
			t.Fatalf("%.40q does not come", want)
		}
	}
}

func TestTrimKeepsTheEndAndTheWriter(t *testing.T) {
	path := filepath.Join(t.TempDir(), "daemon.log")
	writer, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	must(t, err)
	defer writer.Close()
	for _, text := range []string{"0123456789", "new"} {
		_, err = writer.WriteString(text)
		must(t, err)
		must(t, trim(path, 4))
	}
	old, _ := os.ReadFile(path + ".1")
	now, _ := os.ReadFile(path)
	if string(old) != "6789" || string(now) != "new" {
		t.Fatalf("the files hold %q and %q", old, now)
	}
}
