package output

import (
	"bufio"
	"io"
	"strings"
	"testing"
)

func TestEchoKeepsLinesWholeAndApart(t *testing.T) {
	var out strings.Builder
	echo := NewEcho(&out, true)
	echo.add("a", []byte("one\n\x1b[31mtw"))
	echo.add("b", []byte("other\nlast"))
	echo.add("a", []byte("o\n"))
	echo.finishLine("b")
	echo.Flush(t.Context())
	if got, want := out.String(), "a | one\nb | other\na | two\nb | last\n"; got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func TestEchoLeavesOutWhatAStuckReaderCannotTake(t *testing.T) {
	reader, writer := io.Pipe()
	echo := NewEcho(writer, false)
	line := []byte(strings.Repeat("x", 32<<10) + "\n")
	for range 3 * maxEchoBacklog / len(line) {
		echo.add("a", line)
	}
	go func() {
		echo.Flush(t.Context())
		writer.Close()
	}()
	last := ""
	for lines := bufio.NewScanner(reader); lines.Scan(); {
		last = lines.Text()
	}
	if !strings.Contains(last, "left out") {
		t.Fatalf("the last line is %.80q", last)
	}
}
