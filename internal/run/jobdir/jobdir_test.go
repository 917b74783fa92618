package jobdir

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestMendSetsAsideWhatIsInTheWayAndTellsOfLostNotes(t *testing.T) {
	dir, err := Make(filepath.Join(t.TempDir(), "state"))
	if err != nil {
		t.Fatal(err)
	}
	m := Mender{Folder: dir}
	if lost, err := m.Mend(); lost || err != nil {
		t.Fatalf("a whole folder gives %t, %v", lost, err)
	}
	if err := errors.Join(os.Remove(dir.Notes()), os.RemoveAll(dir.Logs()), os.MkdirAll(dir.Log("web"), 0o700)); err != nil {
		t.Fatal(err)
	}
	m = Mender{Folder: dir}
	if lost, err := m.Mend(); !lost || err != nil {
		t.Errorf("got %t, %v", lost, err)
	}
	if err := errors.Join(os.WriteFile(dir.Log("web"), nil, 0o600), os.WriteFile(filepath.Join(dir.Notes(), "note"), nil, 0o600)); err != nil {
		t.Error(err)
	}
}
