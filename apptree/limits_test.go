package apptree

import (
	"fmt"
	"strings"
	"testing"
)

// repeat formats a line n times with its number and the next.
func repeat(n int, format string) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i, i+1)
	}
	return text.String()
}

func nested(depth int) string {
	return repeat(depth, "app.n%d.members = ['n%d']\n") + fmt.Sprintf("process.n%d.command = 'x'\n", depth)
}

func TestLimits(t *testing.T) {
	mustParse(t, nested(maxDepth))
	for want, text := range map[string]string{
		"larger than 8 MiB":         web + strings.Repeat("#", MaxFileBytes),
		"nested more than 64 deep":  nested(maxDepth + 1),
		"nested more than 16 deep":  "a = " + strings.Repeat("[{a=", 100_000),
		"longer than 512 bytes":     "[" + strings.Repeat("k", 513) + "]",
		"5001 hosts":                web + "[host]\n" + repeat(maxHosts+1, "h%[1]d = {}\n"),
		"100001 processes":          "[process]\n" + repeat(maxProcesses+1, "p%[1]d=1\n"),
		"defaults.command: spelled": "defaults.command = '" + strings.Repeat("x", 1<<18) + "'\n" + repeat(1025, "[process.p%[1]d]\n"),
	} {
		if errs := refusal(t, text); len(errs) != 1 || !strings.Contains(errs[0].Message, want) {
			t.Errorf("want only %q, got %.300s", want, errs.Error())
		}
	}
}
