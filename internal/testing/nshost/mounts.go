package nshost

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// inert are the flags for a file system that holds no programs or devices.
const inert = unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC

func mount(source, target, kind string, flags uintptr, options string) func() error {
	return func() error {
		if err := unix.Mount(source, target, kind, flags, options); err != nil {
			return fmt.Errorf("mount %s: %w", target, err)
		}
		return nil
	}
}

func bind(source, target string) func() error {
	return mount(source, target, "", unix.MS_BIND|unix.MS_REC, "")
}

func tmpfs(target, mode string) func() error { return mount("tmpfs", target, "tmpfs", 0, "mode="+mode) }

func mkdir(path string) func() error { return func() error { return os.Mkdir(path, 0o755) } }

func write(path, text string) func() error {
	return func() error { return os.WriteFile(path, []byte(text), 0o644) }
}

// ifPresent skips a step whose file this machine does not have.
func ifPresent(step func() error) func() error {
	return func() error {
		if err := step(); !errors.Is(err, os.ErrNotExist) {
			return err
		}
		return nil
	}
}

func mountHubFiles() error {
	return inOrder(
		// First, or the other mounts would spread to the machine.
		mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""),
		mount("proc", "/proc", "proc", inert, ""),
		tmpfs("/run", "755"))
}

func mountHostFiles(cgroups bool) error {
	return inOrder(
		bind(hostsFile, "/etc/hosts"),
		tmpfs("/run", "755"),
		mountProc,
		func() error { return mountSys(cgroups) },
		mountDev)
}

// mountProc leaves writable only those kernel settings that are the host's own.
func mountProc() error {
	const bootID = "/run/boot_id"
	var id [16]byte
	_, _ = rand.Read(id[:])
	return inOrder(
		mount("proc", "/proc", "proc", inert, ""),
		bind("/proc/sys", "/proc/sys"),
		bind("/proc/sys/net", "/proc/sys/net"),
		mount("", "/proc/sys", "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY|inert, ""),
		ifPresent(bind("/dev/null", "/proc/sysrq-trigger")),
		write(bootID, fmt.Sprintf("%x-%x-%x-%x-%x\n", id[:4], id[4:6], id[6:8], id[8:10], id[10:])),
		bind(bootID, "/proc/sys/kernel/random/boot_id"),
		write("/proc/sys/net/ipv6/conf/default/accept_dad", "0"))
}

func mountSys(cgroups bool) error {
	// The unmount fails in a user namespace, and a container may refuse a new sysfs.
	// Whatever is mounted over /sys still hides the machine's own cgroups.
	_ = unix.Unmount("/sys", unix.MNT_DETACH)
	if mount("sysfs", "/sys", "sysfs", unix.MS_RDONLY|inert, "")() != nil {
		if err := inOrder(tmpfs("/sys", "755"), mkdir("/sys/fs"), mkdir("/sys/fs/cgroup")); err != nil {
			return err
		}
	}
	if !cgroups {
		return nil
	}
	return mount("cgroup2", "/sys/fs/cgroup", "cgroup2", inert, "")()
}

// mountDev leaves only harmless devices, and so no watchdog.
func mountDev() error {
	const dev = "/run/dev/"
	steps := []func() error{
		mkdir(dev), tmpfs(dev, "755"),
		mkdir(dev + "shm"), tmpfs(dev+"shm", "1777"),
		mkdir(dev + "pts"), mount("devpts", dev+"pts", "devpts", 0, "newinstance,ptmxmode=666"),
	}
	for _, name := range []string{"null", "zero", "full", "random", "urandom", "tty"} {
		steps = append(steps, write(dev+name, ""), bind("/dev/"+name, dev+name))
	}
	links := map[string]string{
		"ptmx": "pts/ptmx", "fd": "/proc/self/fd", "stdin": "fd/0", "stdout": "fd/1", "stderr": "fd/2",
	}
	for name, target := range links {
		steps = append(steps, func() error { return os.Symlink(target, dev+name) })
	}
	return inOrder(append(steps, mount(dev, "/dev", "", unix.MS_MOVE, ""), func() error { return os.Remove(dev) })...)
}
