package keys

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"coppice/internal/sys/atomicfile"
)

const (
	certBlock = "CERTIFICATE"
	keyBlock  = "PRIVATE KEY"
)

// missing reports whether a file is known not to exist. It is false for one that
// cannot be looked at, so that the attempt to read it reports why.
func missing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

func readBlock(path, kind string) ([]byte, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	block, _ := pem.Decode(text)
	if block == nil || block.Type != kind {
		return nil, fmt.Errorf("%s holds no %s in PEM form: restore it from a copy", path, kind)
	}
	return block.Bytes, nil
}

func readCertificate(path string) (*x509.Certificate, error) {
	der, err := readBlock(path, certBlock)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, fmt.Errorf("%s is damaged (%w): restore it from a copy", path, err)
	}
	return cert, nil
}

func readKey(path string) (crypto.Signer, error) {
	der, err := readBlock(path, keyBlock)
	if err != nil {
		return nil, err
	}
	key, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		return nil, fmt.Errorf("%s is damaged (%w): restore it from a copy", path, err)
	}
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, fmt.Errorf("%s holds a key that cannot sign", path)
	}
	return signer, nil
}

// writeBlock makes a new private PEM file, and refuses to replace one.
func writeBlock(path, kind string, der []byte) error {
	return putBlock(path, kind, der, func(*os.File) error {
		if !missing(path) {
			return &fs.PathError{Op: "create", Path: path, Err: fs.ErrExist}
		}
		return nil
	})
}

// replaceCertificate replaces a file in one step, and keeps its owner and mode. If
// path is a symbolic link, it replaces the link's target.
func replaceCertificate(path string, der []byte) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	old, err := os.Stat(path)
	if err != nil {
		return err
	}
	return putBlock(path, certBlock, der, func(temp *os.File) error {
		if owner, ok := old.Sys().(*syscall.Stat_t); ok {
			// Only root can give a file away, and for others the owner is right already.
			if err := temp.Chown(int(owner.Uid), int(owner.Gid)); err != nil && os.Geteuid() == 0 {
				return err
			}
		}
		return temp.Chmod(old.Mode().Perm())
	})
}

// putBlock writes a PEM file durably and in one step. prepare sees the empty
// temporary file, and may veto the write.
func putBlock(path, kind string, der []byte, prepare func(temp *os.File) error) error {
	err := atomicfile.WriteWith(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600, prepare)
	if failure, ok := errors.AsType[*fs.PathError](err); ok && failure.Op == "open" {
		err = failure.Err // the name of the temporary file would only confuse
	}
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	return nil
}
