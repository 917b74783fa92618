package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"unicode"

	"coppice/internal/cli/show"
	"coppice/internal/sys/plain"
)

// console is where a command prints, and how.
type console struct {
	out, errOut io.Writer
	style       show.Style
	json        bool
}

// print writes value as one line of JSON under --json, and else the text.
func (c *console) print(value any, text string) error {
	if !c.json {
		_, err := io.WriteString(c.out, text)
		return err
	}
	data, err := json.Marshal(value)
	if err == nil {
		_, err = c.out.Write(append(escapeControls(data), '\n'))
	}
	return err
}

// nonNil makes an empty list print as [] and not as null.
func nonNil[T any](list []T) []T { return append([]T{}, list...) }

// escapeControls spells out the characters that JSON allows as they are, but on
// which a terminal acts.
func escapeControls(data []byte) []byte {
	acts := func(r rune) bool { return r > '~' && (unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r)) }
	if !bytes.ContainsFunc(data, acts) {
		return data
	}
	var safe bytes.Buffer
	for _, r := range string(data) {
		if acts(r) {
			fmt.Fprintf(&safe, `\u%04x`, r)
		} else {
			safe.WriteRune(r)
		}
	}
	return safe.Bytes()
}

// warn writes to standard error, so that standard output has only the command's
// result.
func (c *console) warn(format string, args ...any) {
	fmt.Fprintf(c.errOut, "coppice: %s\n", plain.Line(fmt.Sprintf(format, args...)))
}

// progress prints a line, except under --json.
func (c *console) progress(format string, args ...any) {
	if !c.json {
		fmt.Fprintln(c.out, plain.Line(fmt.Sprintf(format, args...)))
	}
}

// surviveClosedPipe keeps SIGPIPE from ending a command halfway. Without it,
// `coppice apply FILE | head -1` would end before anything is applied.
func surviveClosedPipe() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

// printResult is print for a command that has changed something. A closed pipe is no
// error then, since the command has succeeded whether or not anybody reads that.
func (c *console) printResult(value any, text string) error {
	if err := c.print(value, text); !errors.Is(err, syscall.EPIPE) {
		return err
	}
	return nil
}
