package systemd_test

import (
	"strings"
	"testing"

	"coppice/internal/testing/expect"
	"coppice/internal/testing/testsystemd"
)

// startLogind lets su open real sessions. logind gets none of the machine's devices, and
// the users' own managers are stood in for.
func startLogind(h *testsystemd.Host) {
	const units = "/usr/lib/systemd/system/" // logind looks for D-Bus there
	for _, unit := range []string{"dbus.service", "dbus.socket", "systemd-logind.service"} {
		h.MustRun("cp", testsystemd.Stock+"/"+unit, units)
	}
	h.WriteFile(units+"systemd-logind.service.d/test.conf", "[Service]\nPrivateDevices=yes\n")
	h.WriteFile("/etc/systemd/logind.conf", "[Login]\nNAutoVTs=0\nReserveVT=0\nRemoveIPC=no\n")
	for _, unit := range []string{"user@.service", "user-runtime-dir@.service"} {
		h.WriteFile(units+unit, "[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=/bin/mkdir -p /run/user/%i\n")
	}
	h.MustRun("systemctl", "daemon-reload")
	h.MustRun("systemctl", "start", "dbus.service", "systemd-logind.service")
}

// lastUser takes a second over its stop, which is systemd's chance to get ahead, and then notes what it still has.
const lastUser = `
[cluster]
lease = "1s"

[process.cache]
ocf = "heartbeat:redis"

[process.user]
command = ["sleep", "600"]
stop_command = "sleep 1; { redis-cli ping; systemctl is-active storage.service; } > /srv/shared/at-stop 2>&1; kill $MAINPID"
needs = ["cache"]
`

func TestShutdownKeepsWhatAgentsStartedOrRegistered(t *testing.T) {
	testsystemd.Require(t, "/usr/lib/ocf/resource.d/heartbeat/redis", "redis-server", "dbus-daemon", "/usr/lib/systemd/systemd-logind")
	c, h := newHost(t)
	startLogind(h)
	h.WriteFile("/etc/systemd/system/storage.service", "[Service]\nExecStart=/bin/sleep 600\n")
	h.MustRun("systemctl", "start", "storage.service")
	startAlone(h, lastUser)
	// This is how LVM-activate and others register, in the middle of their start.
	h.MustRun("sh", "-c", "OCF_ROOT=/usr/lib/ocf; . $OCF_ROOT/lib/heartbeat/ocf-shellfuncs; systemd_drop_in 99-storage After storage.service")
	c.Contains(h.MustRun("sh", "-c", "cat /proc/$(cat /run/redis/redis-server.pid)/cgroup"), "/session-")

	h.Shutdown()
	expect.Equal(t, "what the dependant found at its stop", strings.Join(strings.Fields(h.Machine.MustRun("cat", c.shared+"/at-stop")), " "), "PONG active")
}
