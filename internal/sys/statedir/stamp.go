package statedir

import "syscall"

// Stamp identifies one version of a file: it changes when the file is replaced or
// written to. The zero Stamp stands for a missing file.
type Stamp struct {
	device, inode uint64
	size          int64
	modified      int64
}

// StampOf returns the stamp of the file at path. It needs no descriptor.
func StampOf(path string) Stamp {
	var stat syscall.Stat_t
	if syscall.Stat(path, &stat) != nil {
		return Stamp{}
	}
	return stampOf(&stat)
}

func stampOf(stat *syscall.Stat_t) Stamp {
	return Stamp{device: uint64(stat.Dev), inode: stat.Ino, size: stat.Size, modified: stat.Mtim.Nano()} //nolint:unconvert // Dev is narrower on some machines
}

// SameFile reports whether both are stamps of one file, changed or not.
func (s Stamp) SameFile(other Stamp) bool {
	return s != Stamp{} && s.SameDisk(other) && s.inode == other.inode
}

// SameDisk reports whether both files are on one file system.
func (s Stamp) SameDisk(other Stamp) bool { return s.device == other.device }
