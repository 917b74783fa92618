package testhost

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/testing/await"
	"coppice/internal/testing/nshost"
)

const bootID = "/proc/sys/kernel/random/boot_id"

func TestHostsHaveTheirOwnIdentity(t *testing.T) {
	t.Parallel()
	interfaces := fmt.Sprint(succeed(net.Interfaces()))
	n := New(t)
	a, b := n.Add("a"), n.Add("b")
	if got := b.MustRun("uname", "-n"); got != "b\n" {
		t.Errorf("host name %q", got)
	}
	want := []netip.Addr{netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("2001:db8::2")}
	if got := b.Addresses(); !slices.Equal(got, want) || b.IP != want[0] || b.IP6 != want[1] {
		t.Errorf("addresses %v, IP %v, IP6 %v", got, b.IP, b.IP6)
	}
	if got := a.MustRun("getent", "ahosts", "b"); !strings.Contains(got, "192.0.2.2") || !strings.Contains(got, "2001:db8::2") {
		t.Errorf("a resolves b as %q", got)
	}
	a.MustRun("touch", "/run/mine")
	b.MustRun("test", "!", "-e", "/run/mine")

	ids := []string{string(succeed(os.ReadFile(bootID))), a.MustRun("cat", bootID), b.MustRun("cat", bootID)}
	a.PowerOff()
	a.PowerOn()
	a.MustRun("test", "!", "-e", "/run/mine")
	ids = append(ids, a.MustRun("cat", bootID))
	if slices.Sort(ids); len(slices.Compact(ids)) != 4 {
		t.Errorf("boot ids repeat: %q", ids)
	}
	if now := fmt.Sprint(succeed(net.Interfaces())); now != interfaces {
		t.Errorf("the machine's interfaces changed from %s to %s", interfaces, now)
	}
	for _, name := range []string{"a", "", "two words"} {
		if _, err := n.raw.Add(name); err == nil {
			t.Errorf("the name %q was accepted", name)
		}
	}
}

func TestHostsAreKeptFromTheMachine(t *testing.T) {
	t.Parallel()
	h := newWith(t, nshost.Options{NoCgroups: true}).Add("a")
	sets := strings.Fields(h.MustRun("sed", "-n", `s/^Cap...:\s*//p`, "/proc/self/status"))
	if len(sets) < 4 {
		t.Fatalf("capability sets %q", sets)
	}
	for _, set := range sets {
		if succeed(strconv.ParseUint(set, 16, 64))&(1<<unix.CAP_SYS_BOOT|1<<unix.CAP_SYS_TIME) != 0 {
			t.Errorf("capabilities %s allow a reboot or setting the clock", set)
		}
	}
	if got := strings.Join(strings.Fields(h.MustRun("ls", "/dev")), " "); got != "fd full null ptmx pts random shm stderr stdin stdout tty urandom zero" {
		t.Errorf("/dev holds %s", got)
	}
	if got := h.MustRun("ls", "/sys/fs/cgroup"); got != "" {
		t.Errorf("/sys/fs/cgroup holds %s", got)
	}
	h.MustRun("test", "!", "-w", "/proc/sys/kernel/panic", "-a", "-w", "/proc/sys/net/ipv4/ip_forward")
}

func TestEachBootHasItsOwnCgroups(t *testing.T) {
	t.Parallel()
	n := New(t)
	a, b := n.Add("a"), n.Add("b")
	if a.MustRun("ls", "/sys/fs/cgroup") == "" {
		t.Skip("this user may not make cgroups")
	}
	got := a.MustRun("sh", "-ec", "cd /sys/fs/cgroup; mkdir app; echo $$ > app/cgroup.procs; grep ^0: /proc/self/cgroup")
	if got != "0::/app\n" {
		t.Errorf("the process is in %q", got)
	}
	if got := a.MustRun("grep", "-c", " - cgroup", "/proc/self/mountinfo"); got != "1\n" && os.Geteuid() == 0 {
		t.Errorf("cgroup mounts: %s", got)
	}
	b.MustRun("test", "!", "-e", "/sys/fs/cgroup/app")
	a.PowerOff()
	a.PowerOn()
	a.MustRun("test", "!", "-e", "/sys/fs/cgroup/app")
}

func TestPrograms(t *testing.T) {
	t.Parallel()
	h := New(t).Add("a")
	if stdout, stderr, code := h.Run("sh", "-c", "echo out; echo err >&2; exit 7"); stdout != "out\n" || stderr != "err\n" || code != 7 {
		t.Errorf("got %q, %q, %d", stdout, stderr, code)
	}
	pid := h.Start("", "sleep", "600")
	if !h.Alive(pid) {
		t.Error("a started program is not alive")
	}
	h.Signal(pid, syscall.SIGTERM)
	if code := h.Wait(pid); code != 128+15 || h.Alive(pid) {
		t.Errorf("after SIGTERM: code %d, alive %t", code, h.Alive(pid))
	}

	orphan := succeed(strconv.Atoi(strings.TrimSpace(h.MustRun("sh", "-c", "sleep 600 & echo $!"))))
	h.Signal(orphan, syscall.SIGKILL)
	await.Until(t, "the orphan is reaped", func() bool {
		_, _, code := h.Run("test", "-e", fmt.Sprint("/proc/", orphan))
		return code == 1
	})

	if _, err := h.Raw.Run(10*time.Millisecond, "sleep", "600"); err == nil || !strings.Contains(err.Error(), "did not end") {
		t.Errorf("a program that hangs: %v", err)
	}
	if _, err := h.Raw.Start("", "/no/such/program"); err == nil {
		t.Error("a missing program started")
	}
	if h.Raw.Signal(0, syscall.SIGTERM) == nil {
		t.Error("pid 0 was signalled")
	}
}

// networkCgroups lists the groups of networks made from this process's cgroup.
func networkCgroups() []string {
	_, own, _ := strings.Cut(string(succeed(os.ReadFile("/proc/self/cgroup"))), "0::")
	var groups []string
	for _, root := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified"} {
		groups = append(groups, succeed(filepath.Glob(filepath.Join(root, strings.TrimSpace(own), "coppice-testhost-*")))...)
	}
	return groups
}

func TestNothingOutlivesAKilledOwner(t *testing.T) {
	t.Parallel()
	New(t) // Skips where the owner would fail.
	fifo, mark := filepath.Join(t.TempDir(), "fifo"), fmt.Sprint("mark", os.Getpid())
	must(t, unix.Mkfifo(fifo, 0o600))
	held := succeed(os.OpenFile(fifo, os.O_RDONLY|unix.O_NONBLOCK, 0))
	defer held.Close()
	owner := exec.Command(self, "own", fifo, mark)
	owner.Stderr = os.Stderr
	succeed(owner.StdinPipe())
	output := succeed(owner.StdoutPipe())
	must(t, owner.Start())
	if line, _ := bufio.NewReader(output).ReadString('\n'); line != "up\n" {
		t.Fatalf("the owner said %q, and ended with %v", line, owner.Wait())
	}
	groups := slices.DeleteFunc(networkCgroups(), func(group string) bool {
		return len(succeed(filepath.Glob(filepath.Join(group, "*", mark)))) == 0
	})

	must(t, owner.Process.Kill())
	_ = owner.Wait()
	must(t, held.SetReadDeadline(time.Now().Add(30*time.Second)))
	if _, err := io.ReadAll(held); err != nil {
		t.Errorf("the host's process lives on: %v", err)
	}
	t.Logf("cgroups to be removed: %q", groups)
	for _, group := range groups {
		await.Until(t, group+" is removed", func() bool { return !slices.Contains(networkCgroups(), group) })
	}
}

func BenchmarkOperations(b *testing.B) {
	n := New(b)
	x, y := n.Add("x"), n.Add("y")
	for _, c := range []struct {
		name string
		do   func()
	}{
		{"run", func() { x.Run("true") }},
		{"cut and heal", func() { n.Cut(x, y); n.Heal() }},
		{"freeze and thaw", func() { x.Freeze(); x.Thaw() }},
		{"link down and up", func() { x.LinkDown(); x.LinkUp() }},
		{"power off and on", func() { x.PowerOff(); x.PowerOn() }},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				c.do()
			}
		})
	}
}
