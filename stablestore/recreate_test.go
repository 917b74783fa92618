package stablestore

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestRecreatedStoreKeepsItsIdentityAndItsLock(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s.db")
	old, values := open(t, path), map[string][]byte{"small": []byte("a"), "large": make([]byte, 2*largeSize)}
	must(t, errors.Join(old.Write(values), os.Remove(path)))
	fresh, err := old.Recreate(values)
	must(t, err)
	if _, err := Open(path); !errors.Is(err, ErrLocked) {
		t.Errorf("another could open it: %v", err)
	}
	values["later"] = []byte("b")
	must(t, errors.Join(fresh.Write(map[string][]byte{"later": values["later"]}), fresh.Close()))
	again := open(t, path)
	if wantContents(t, again, values); again.ID() != old.ID() {
		t.Errorf("its identity was %s, and is %s", old.ID(), again.ID())
	}
	if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != 1 {
		t.Errorf("the folder holds %v", entries)
	}
}
