package notify

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"coppice/internal/testing/expect"
)

// shortFolder leaves room in a socket's address, as that of t.TempDir may not.
func shortFolder(t *testing.T) string {
	folder, err := os.MkdirTemp("/tmp", "")
	expect.Assertions{T: t}.Must(err)
	t.Cleanup(func() { os.RemoveAll(folder) })
	return folder
}

func foldersIn(bases ...string) *folders {
	f := newFolders(1)
	f.bases = bases
	return f
}

func mustBind(t *testing.T, f *folders, marker string) *Socket {
	t.Helper()
	socket, err := f.bindNew(marker)
	expect.Assertions{T: t}.Must(err)
	t.Cleanup(func() { socket.Close() })
	return socket
}

func TestNextRunRemovesOnlyTheSocketsThatNobodyHolds(t *testing.T) {
	base := shortFolder(t)
	first := foldersIn("/nonexistent", base)
	held, stale := mustBind(t, first, "held"), mustBind(t, first, "stale")
	stale.Close()
	first.removeEmpty()

	next := foldersIn(base)
	fresh := mustBind(t, next, "fresh")
	files, _ := filepath.Glob(base + "/*/*")
	expect.Equal(t, "the files", strings.Join(files, " "), fresh.Address+" "+held.Address)
	if _, err := next.bindAgain(held.Address); err == nil {
		t.Error("a socket was taken from its holder")
	}
	next.remove(held.Address)
	next.remove(fresh.Address)
	next.removeEmpty()
	files, _ = filepath.Glob(base + "/*")
	expect.Equal(t, "what is left", len(files), 0)
}

func TestAFolderThatOthersCanChangeIsNotUsed(t *testing.T) {
	base, assert := shortFolder(t), expect.Assertions{T: t}
	f := foldersIn(base)
	planted := []string{filepath.Join(base, f.prefix+"open"), filepath.Join(base, f.prefix+"link")}
	assert.Must(os.Mkdir(planted[0], 0o700), os.Chmod(planted[0], 0o777), os.Symlink(shortFolder(t), planted[1]))
	if os.Geteuid() == 0 {
		planted = append(planted, filepath.Join(base, f.prefix+"foreign"))
		assert.Must(os.Mkdir(planted[2], folderMode), os.Chown(planted[2], 65534, 65534))
	}
	assert.Lacks(mustBind(t, f, "a").Address, planted...)
	for _, folder := range planted {
		if _, err := f.bindAgain(folder + "/b"); err == nil {
			t.Errorf("a socket was bound in %s", folder)
		}
	}
}

func TestWithoutAWritableFolderTheSocketIsAbstract(t *testing.T) {
	marker := filepath.Base(shortFolder(t))
	expect.Equal(t, "the address", mustBind(t, foldersIn("/nonexistent"), marker).Address, "@coppice/"+marker)
}
