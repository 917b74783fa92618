package stablestore

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// Open opens the store at path, or creates it if no file is there. It refuses a
// file with ErrNewer, ErrDamaged or ErrLocked, and writes nothing to one that exists.
func Open(path string) (*Store, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		if err := create(path); err != nil {
			return nil, named(path, fmt.Errorf("cannot create it: %w", err))
		}
		file, err = os.OpenFile(path, os.O_RDWR, 0)
	}
	if err != nil {
		return nil, named(path, err)
	}
	return openFile(path, file)
}

func openFile(path string, file *os.File) (*Store, error) {
	s := &Store{path: path}
	if err := catchingFaults(func() error { return s.takeFile(file) }); err != nil {
		if s.db != nil {
			s.db.Close()
		}
		// Closing is not enough while a child between fork and exec shares the file.
		_ = unix.Flock(int(file.Fd()), unix.LOCK_UN)
		file.Close()
		return nil, named(path, err)
	}
	return s, nil
}

// takeFile checks the file and hands it to bbolt, all under one lock.
func (s *Store) takeFile(file *os.File) error {
	err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("%w: stop that one first", ErrLocked)
	}
	if err != nil {
		return fmt.Errorf("cannot lock it: %w", err)
	}
	if err := checkPages(file); err != nil {
		return err
	}
	s.db, err = bolt.Open(s.path, 0o600, &bolt.Options{
		Timeout:  time.Second,
		OpenFile: func(string, int, fs.FileMode) (*os.File, error) { return file, nil },
	})
	if err != nil {
		return err
	}
	return s.db.View(func(tx *bolt.Tx) (err error) {
		s.id, err = verify(tx)
		return err
	})
}

// create puts a complete store at path, unless another process does so first.
func create(path string) error {
	id := make([]byte, idSize)
	if _, err := rand.Read(id); err != nil {
		return err
	}
	temp, err := draft(path, id, nil)
	if err != nil {
		return err
	}
	defer os.Remove(temp)
	err = renameNew(temp, path)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return syncFolderOf(path)
}

// Recreate is for a program whose open store has lost its file. It puts a new
// file with the same ID and these values in place of whatever is at the path, and
// returns that as an open store. The values must be all that was written to s.
// Close s afterwards.
func (s *Store) Recreate(values map[string][]byte) (*Store, error) {
	id, err := hex.DecodeString(s.id)
	if err != nil {
		return nil, named(s.path, err)
	}
	temp, err := draft(s.path, id, values)
	if err != nil {
		return nil, named(s.path, err)
	}
	defer os.Remove(temp)
	file, err := os.OpenFile(temp, os.O_RDWR, 0)
	if err != nil {
		return nil, named(s.path, err)
	}
	// It is locked before it has its name, so no other process can open it.
	fresh, err := openFile(s.path, file)
	if err != nil {
		return nil, err
	}
	if err = os.Rename(temp, s.path); err == nil {
		err = syncFolderOf(s.path)
	}
	if err != nil {
		return nil, errors.Join(named(s.path, err), fresh.Close())
	}
	return fresh, nil
}

// draft writes a complete store beside path, and returns its name. The callers rename it
// themselves, since renameio can neither refuse to replace a file nor lock it first.
func draft(path string, id []byte, values map[string][]byte) (name string, err error) {
	temp, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".new-*")
	if err != nil {
		return "", err
	}
	defer func() {
		if err != nil {
			_ = os.Remove(temp.Name()) // the first error is the one that matters
		}
	}()
	if err := temp.Close(); err != nil {
		return "", err
	}
	db, err := bolt.Open(temp.Name(), 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return "", err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		if err := initialise(tx, id); err != nil {
			return err
		}
		return apply(tx, values)
	})
	return temp.Name(), errors.Join(err, db.Close())
}

func syncFolderOf(path string) error {
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// renameNew gives a file a name that must not exist yet.
func renameNew(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) {
		return os.Link(from, to)
	}
	return err
}
