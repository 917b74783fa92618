package listeners

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"coppice/detector"
	"coppice/internal/run/contain"
	"coppice/internal/run/environment"
	"coppice/internal/sys/shortage"
)

// forwarders listen on behalf of others: for socket activation, or for a container's published
// port. The kernel cuts a name to 15 bytes, so these are matched as prefixes.
var forwarders = []string{"docker-proxy", "dockerd", "rootlesskit", "rootlessport", "conmon", "slirp4netns", "pasta", "systemd-socket"}

// holder is a process that has a listener open.
type holder struct {
	detector.Identity
	program string
}

func readProc(pid int, file string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file)) // it may have ended
	return strings.TrimSpace(string(text))
}

// holds reports whether a process has one of the sockets open. It fails if that cannot be seen.
func holds(pid int, sockets []socket) (bool, error) {
	folder := fmt.Sprintf("/proc/%d/fd/", pid)
	descriptors, err := os.ReadDir(folder)
	for _, descriptor := range descriptors {
		target, linkErr := os.Readlink(folder + descriptor.Name())
		if os.IsPermission(linkErr) {
			return false, linkErr
		}
		if slices.ContainsFunc(sockets, func(s socket) bool { return target == fmt.Sprintf("socket:[%d]", s.inode) }) {
			return true, nil
		}
	}
	return false, err
}

// holdersOf searches all processes, and returns the oldest first. It fails only for a shortage.
func holdersOf(sockets []socket) (holders []holder, _ error) {
	table, err := detector.Table()
	if shortage.Behind(err) != "" {
		return nil, err
	}
	port := strconv.Itoa(int(sockets[0].address.Port()))
	for _, entry := range table {
		held, err := holds(entry.PID, sockets)
		if shortage.Behind(err) != "" {
			return nil, err
		}
		// A monitor that is not root can still read the arguments of Docker's proxy.
		if held || os.IsPermission(err) && strings.Contains(readProc(entry.PID, "cmdline"), "\x00-host-port\x00"+port+"\x00") {
			holders = append(holders, holder{entry.Identity, readProc(entry.PID, "comm")})
		}
	}
	slices.SortStableFunc(holders, func(a, b holder) int { return int(a.StartTicks) - int(b.StartTicks) })
	return holders, nil
}

func (h holder) forwards() bool {
	return h.PID == 1 || h.program == "systemd" || slices.ContainsFunc(forwarders, func(name string) bool { return strings.HasPrefix(h.program, name) })
}

// inContainer reports whether it is in a pid namespace below the monitor's.
func (h holder) inContainer() bool {
	for line := range strings.Lines(readProc(h.PID, "status")) {
		if pids, found := strings.CutPrefix(line, "NSpid:"); found {
			return len(strings.Fields(pids)) > 1
		}
	}
	return false
}

func (h holder) String() string {
	if name := contain.Variable(h.PID, environment.NameVariable); name != "" {
		return fmt.Sprintf("%s (pid %d, of the process %s)", h.program, h.PID, name)
	}
	return fmt.Sprintf("%s (pid %d)", h.program, h.PID)
}
