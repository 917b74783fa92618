package up

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRecordsOfOtherVersions(t *testing.T) {
	const deciders = `"deciders": [{"name": "local", "port": 20001}]`
	for record, refusal := range map[string]string{
		`{"version": 1, "file": "/app.toml", "listed": ["local"], ` + deciders + `}`: "",
		`{"version": 1, "later": true, ` + deciders + `}`:                            "",
		`{"deciders": "of another type", "version": 2}`:                              "has format version 2",
		`{` + deciders + `}`:  "damaged",
		`{"version": 1, "dec`: "damaged",
	} {
		dir := t.TempDir()
		path := filepath.Join(dir, "up.d", "record.json")
		must(t, os.Mkdir(filepath.Dir(path), 0o700))
		add(t, path, record)
		switch f, err := openFolder(dir); {
		case err == nil:
			f.lock.Release()
			if endpoints := f.endpoints(); refusal != "" || len(endpoints) != 1 || endpoints[0].String() != "local=127.0.0.1:20001" {
				t.Errorf("%s was read as %v", record, endpoints)
			}
		case refusal == "" || !strings.Contains(err.Error(), refusal):
			t.Errorf("%s: %v", record, err)
		}
	}
}

func TestFolderOfAnotherUserIsLeftAlone(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can open another user's folder")
	}
	dir := t.TempDir()
	ownPath := filepath.Join(dir, "up.d")
	must(t, os.Mkdir(ownPath, 0o700))
	must(t, os.Chown(ownPath, 65534, 65534))
	if _, err := openFolder(dir); err == nil || !strings.Contains(err.Error(), "as that user") {
		t.Errorf("got %v", err)
	}
	if entries, _ := os.ReadDir(dir); len(entries) != 1 {
		t.Errorf("the folder now holds %v", entries)
	}
}
