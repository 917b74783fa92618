package envfile

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDotenv(t *testing.T) {
	path := filepath.Join(t.TempDir(), ".env")
	read := func(text string) (map[string]string, error) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return ReadDotenv(path)
	}
	for value, want := range map[string]string{
		`"a\nb\t\"\\\$"`: "a\nb\t\"\\$",
		`'a\nb' # c`:     `a\nb`,
		`"a # b" # c`:    "a # b",
		`a b  # c`:       "a b",
		` # c`:           "",
		`a#b\c$D\`:       `a#b\c$D\`,
		"\"a\r\nb\"":     "a\nb",
		`"{"a": 1}"`:     `{"a": 1}`,
		`"open`:          `"open`,
	} {
		got, err := read("\ufeff# comment\r\nexport A =" + value + "\r\nno variable\rB=\"2\"")
		if err != nil || !maps.Equal(got, map[string]string{"A": want, "B": "2"}) {
			t.Errorf("%s gave %q and %v, want %q", value, got, err, want)
		}
	}
	if _, err := read("A=1\nB=\x00"); err == nil || !strings.Contains(err.Error(), ".env:2: the file holds a NUL") {
		t.Error(err)
	}
}
