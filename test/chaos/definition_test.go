package chaos

import (
	"net/netip"
	"time"

	"coppice/apptree"
)

const (
	lease = 2 * time.Second
	tick  = 50 * time.Millisecond
)

// definition resets the back-off quickly, so that none outlasts the wait for health. It
// allows so many restarts that the kills of a long run never use a budget up.
// Processes take a while to be ready, so that a start out of order would show.
const definition = `
[cluster]
deciders = ["h1", "h2", "h3"]
lease = "2s"

[host]
h1 = { address = "h1.coppice.test", fence = { agent = "$DIR/agent" } }
h2 = { address = "h2.coppice.test" }
h3 = { address = "h3.coppice.test" }
h4 = { address = "h4.coppice.test", fence = { agent = "$DIR/agent" } }
h5 = { address = "h5.coppice.test" }

[defaults]
command = [$APP, "-spare-threads", "-tick", "50ms", "-ready-after", "80ms"]
ready = "notify"
stable_after = "1s"
max_restarts = 1000
restart_window = "10s"
retry = "2s"

[app]
shop = { members = ["db", "backend", "mailer"], critical = ["db", "backend"] }
backend = { members = ["api", "front-ip"], together = true }
batch = { members = ["queue", "worker"] }

[process]
db = { hosts = ["h4", "h1", "h5"] }
api = { hosts = ["h2", "h4", "h3"] }
front-ip = { address = "198.51.100.50/24", hosts = ["h2", "h4", "h3"] }
reports = { host = "h3", needs = ["db"] }
queue = { host = "h5" }
worker = { hosts = ["h1", "h3", "h5"] }
cache = { hosts = ["h5", "h4", "h2", "h1"], interface = "eth1" }
cron = { hosts = ["h3", "h1"] }
bell = { host = "h1" }
left-disk = { ocf = "test:disk", ocf_root = "$DIR/ocf", hosts = ["h1", "h4"], monitor_every = "250ms", stop_timeout = "20s" }
right-disk = { ocf = "test:disk", ocf_root = "$DIR/ocf", hosts = ["h4", "h1"], monitor_every = "250ms", stop_timeout = "20s" }

[process.mailer]
host = "h2"
command = [$APP, "-spare-threads", "-tick", "50ms", "-ready-after", "80ms", "-http", ":8025"]
check = [{ tcp = "{address}:8025", every = "250ms", timeout = "500ms" }]
`

// diskAgent runs a resource that no signal ends: besides a process, it has a file
// that stands for a mount. Its monitor forks nothing, so a task limit cannot make it lie.
const diskAgent = `#!/bin/sh
mount=$DIR/mounts/$COPPICE_NAME.$COPPICE_HOST pidfile=/run/$COPPICE_NAME.pid
case $1 in
start)
	: > "$mount"
	$RUN -spare-threads -tick 50ms &
	echo $! > "$pidfile" ;;
monitor)
	test -e "$mount" || exit 7
	read -r pid < "$pidfile" && kill -0 "$pid" || exit 1 ;;
stop)
	test -e "$mount" || exit 0
	if read -r seconds < $DIR/slow-stop; then sleep "$seconds"; fi 2> /dev/null
	if read -r pid < "$pidfile"; then : > "$pidfile"; kill -KILL "$pid"; fi 2> /dev/null
	rm -f "$mount" || exit 1 ;;
esac
`

// edge says that one process starts before another.
type edge struct {
	first, then string
	// critical says that both are critical members of one application, so
	// that neither is ever passed over.
	critical bool
}

// What the definition says, written out so that the oracle does not rely on the parser.
var (
	hosts     = []apptree.HostName{"h1", "h2", "h3", "h4", "h5"}
	deciders  = hosts[:3]
	fenceable = []apptree.HostName{"h1", "h4"}
	traced    = []string{"db", "api", "mailer", "reports", "queue", "worker", "cache", "cron", "bell", "left-disk", "right-disk"}
	disks     = []string{"left-disk", "right-disk"}
	pinned    = []string{"mailer", "reports", "queue", "bell"}
	edges     = []edge{{"db", "api", true}, {"queue", "worker", true}, {"api", "mailer", false}, {"db", "reports", false}}
	address   = netip.MustParseAddr("198.51.100.50")

	// followers need the carrier of eth1: cache itself, and api through its address. Each has these hosts.
	followers = map[string][]apptree.HostName{"api": {"h2", "h4", "h3"}, "cache": {"h5", "h4", "h2", "h1"}}
	// takesAlong has the processes that restart when another crashes or loses its host.
	takesAlong = map[string][]string{
		"db": {"api", "mailer", "reports"}, "api": {"db", "mailer", "reports"}, "queue": {"worker"}, "worker": {"queue"},
	}
	// startedBy has the target whose commands start a process.
	startedBy = map[string]apptree.Name{"queue": "batch", "worker": "batch", "cron": "cron", "bell": "bell"}

	// targets are what operators command, each with a process that shows whether an operator has stopped it.
	targets = map[apptree.Name]apptree.Name{"batch": "worker", "cron": "cron", "bell": "bell"}
)
