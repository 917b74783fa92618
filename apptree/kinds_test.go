package apptree

import (
	"io/fs"
	"strings"
	"testing"
	"time"
)

const everyKind = `
[cluster]
commit = "forced"
[defaults]
user = "www"
ready = "notify"
limits = { nofile = 100, core = 0 }
[process.daemon]
command = "daemon"
pidfile = "daemon.pid"
stop_command = ["halt"]
max_cpu = { percent = 95, for = "2m" }
max_memory = "1.5GiB"
env_file = ["a.env", "-b.env"]
umask = "000"
limits = { nofile = { soft = 10, hard = "unlimited" }, stack = "8M" }
log = { file = "out", max_size = "1MB", keep = 0 }
[process.db]
unit = "postgresql@15-main"
[process.ip]
ocf = "heartbeat:IPaddr2"
params = { ip = "192.0.2.5", cidr_netmask = 24 }
monitor_every = "1s"
[[alert]]
command = "page"
[[alert]]
webhook = "https://example.com/key"
on = ["quorum", "failover"]
timeout = "1s"
`

func TestEveryKindReachesItsFields(t *testing.T) {
	d := mustParse(t, everyKind)
	daemon, db, ip := d.Processes["daemon"], d.Processes["db"], d.Processes["ip"]
	equal(t, d.Cluster.Commit, CommitForced)
	equal(t, daemon.Pidfile, "daemon.pid")
	equal(t, daemon.StopCommand, []string{"halt"})
	equal(t, daemon.MaxCPU, CPUBound{95, 2 * time.Minute})
	equal(t, daemon.MaxMemory, int64(3<<29))
	equal(t, daemon.EnvFiles, []EnvFile{{"a.env", false}, {"b.env", true}})
	equal(t, daemon.Umask, new(fs.FileMode(0)))
	equal(t, daemon.Limits, map[Resource]Limit{"nofile": {10, Unlimited}, "core": {}, "stack": {8 << 20, 8 << 20}})
	equal(t, daemon.Log, Log{File: "out", MaxSize: 1e6, Files: 1})

	unit := Process{Name: "db"}
	setBuiltInDefaults(&unit, shape{kind: unitKind})
	unit.Unit, unit.Hosts = "postgresql@15-main.service", []HostName{LocalHost}
	equal(t, *db, unit)
	equal(t, []Kind{db.Kind, ip.Kind}, []Kind{KindUnit, KindOCF})
	equal(t, ip.Agent, Agent{AgentName{"heartbeat", "IPaddr2"}, defaultOCFRoot, map[string]string{"ip": "192.0.2.5", "cidr_netmask": "24"}, time.Second, 20 * time.Second})
	equal(t, ip.Agent.Path(), "/usr/lib/ocf/resource.d/heartbeat/IPaddr2")
	equal(t, []string{ip.User, string(ip.Ready.Kind)}, []string{"www", "exec"})
	equal(t, d.Alerts, []Alert{
		{Command: []string{"/bin/sh", "-c", "page"}, On: alertKinds, Timeout: 10 * time.Second},
		{Webhook: "https://example.com/key", On: []AlertKind{AlertFailover, AlertQuorum}, Timeout: time.Second},
	})
}

func TestEditsOfEveryKind(t *testing.T) {
	const nothing, nobody = "the same definition", "no restart"
	before := mustParse(t, everyKind)
	for _, c := range [][3]string{
		{"heartbeat:IPaddr2", "ocf:heartbeat:IPaddr2", nothing},
		{"heartbeat:IPaddr2", "ocf::heartbeat:IPaddr2", nothing},
		{"heartbeat:IPaddr2", "heartbeat/IPaddr2", nothing},
		{"15-main", "15-main.service", nothing},
		{`"quorum", "failover"`, `"failover", "quorum"`, nothing},
		{`monitor_every = "1s"`, "monitor_every = '1s'\nlog = { max_size = '10MiB', keep = 3 }", nothing},
		{"/key", "/other", nobody},
		{`"forced"`, `"weak"`, nobody},
		{`"halt"`, `"quit"`, nobody},
		{"= 95", "= 90", nobody},
		{"1.5GiB", "2GiB", nobody},
		{`every = "1s"`, `every = "2s"`, nobody},
		{`umask = "000"`, "", "daemon"},
		{"daemon.pid", "other.pid", "daemon"},
		{"-b.env", "b.env", "daemon"},
		{"soft = 10", "soft = 11", "daemon"},
		{"keep = 0", "keep = 1", "daemon"},
		{"15-main", "16-main", "db"},
		{"= 24", "= 25", "ip"},
	} {
		after := mustParse(t, strings.Replace(everyKind, c[0], c[1], 1))
		if same := after.Digest() == before.Digest(); same != (c[2] == nothing) {
			t.Errorf("%q: the digest is the same: %t", c, same)
		}
		for name, p := range before.Processes {
			if got := p.RunsLike(after.Processes[name]); got != (string(name) != c[2]) {
				t.Errorf("%q: RunsLike of %s is %t", c, name, got)
			}
		}
	}
}

func TestKeysOfEveryKindAreChecked(t *testing.T) {
	const unit, agent = "[process.db]\nunit = 'db'\n", "[process.ip]\nocf = 'a:b'\n"
	const pair = "cluster.deciders = ['a']\nhost.a = { address = 'a', watchdog = '/dev/w' }\nhost.b = {}\nhost.c.fence.agent = 'f'\n"
	expectAllMarked(t, map[string]string{
		"two kinds":      unit + "command = 'x' #! exclude",
		"unit names":     "[process]\na.unit = 'a.socket' #! not a service\nb.unit = 'b@' #! template\nc.unit = 'a b' #! not the name\nd.unit = '.service' #! not the name",
		"one unit twice": unit + "[process.other]\nunit = 'db.service' #! too",
		"systemd's keys": unit + "user = 'x' #! systemd\nheartbeat = '1s' #! systemd\npidfile = 'p' #! systemd\nready = 'notify' #! systemd\ncheck.tcp = ':1'",
		"oneshot unit":   unit + "oneshot = true\nready.tcp = ':1' #! oneshot",
		"agent names":    "[process]\na.ocf = 'Dummy' #! provider:type\nb.ocf = '../sh' #! provider:type\nc.ocf = 'lsb:a:b' #! provider:type",
		"agent keys":     agent + "stop_command = 'x' #! own way\nocf_root = 'ocf' #! absolute\nparams.'a=b' = 1 #! not valid",
		"no agent":       web + "params.a = 1 #! only an ocf",
		"movable agent":  pair + "[process.ok]\nocf = 'a:b'\nhosts = ['a', 'c']\n[process.ip]\nocf = 'a:b' #! give \"b\" a watchdog\nhosts = ['a', 'b']",
		"defaults":       web + "[defaults]\nunit = 'a' #! share\npidfile = 'p' #! share",
		"sizes":          web + "max_memory = 100 #! needs a unit\nlog.max_size = '1KiB' #! too small\nlimits.as = '1 lot' #! not a size",
		"limits":         web + "limits.nofiles = 1 #! did you mean\nlimits.cpu = -1 #! negative\nlimits.nproc = { soft = 2, hard = 1 } #! above\nlimits.nice.soft = 1 #! both",
		"umask":          web + "umask = 22 #! in quotes\n[defaults]\numask = '888' #! not a umask",
		"cpu":            web + "max_cpu = 95 #! a table\n[defaults]\nmax_cpu.for = '1s' #! add percent",
		"alerts":         web + "[[alert]] #! nothing says\n[[alert]]\ncommand = 'x'\nwebhook = 'http://a' #! exclude\non = ['fail'] #! unknown word",
	})
	if text := refusal(t, web+"[[alert]]\nwebhook = 'ftp://secret'").Error(); strings.Contains(text, "secret") {
		t.Errorf("the URL is shown: %s", text)
	}
}

func TestFourDecidersAreAStepAndNoFoundation(t *testing.T) {
	const four = "host = { a.address = 'a', b.address = 'b', c.address = 'c', d.address = 'd' }\n" +
		"cluster.deciders = ['a', 'b', 'c', 'd']\nprocess.p = { command = 'x', host = 'a' }"
	if err := mustParse(t, four).CheckFounding(); err == nil || !strings.Contains(err.Error(), ":2: cluster.deciders: a majority of 4") {
		t.Errorf("got %v", err)
	}
	if err := mustParse(t, strings.Replace(four, ", 'd']", "]", 1)).CheckFounding(); err != nil {
		t.Error(err)
	}
}

func TestALogIsNoDescriptorButAStandardStream(t *testing.T) {
	expectMarked(t, `defaults.command = "x"
process.a.log = "/dev/fd/3" #! /dev/stdout
process.b.log.file = "/proc/self/fd/0" #! /dev/stdout
process.c.log = "/dev/shm/c.log"`)
	for file, want := range map[string]string{
		"/dev/stdout": LogStdout, "/dev//stdout": LogStdout, "/dev/fd/1": LogStdout, "/proc/1/fd/1": LogStdout,
		"/dev/stderr": LogStderr, "/proc/self/fd/2": LogStderr,
	} {
		if got := mustParse(t, "process.a = { command = 'x', log = '"+file+"' }").Processes["a"].Log.File; got != want {
			t.Errorf("%s is read as %s", file, got)
		}
	}
}

func TestInheritEnvTakesNames(t *testing.T) {
	expectMarked(t, `defaults.command = "x"
process.a.inherit_env = "PORT" #! an array of names
process.b.inherit_env = ["PORT=1"] #! set values with env
process.c.inherit_env = ["A*B"] #! PREFIX*
process.d.inherit_env = ["PORT", "AWS_*"]
process.e.inherit_env = true
process.f.stdin = "pipe" #! "open"`)
	spelledOut := mustParse(t, "process.a = { command = 'x', inherit_env = false, stdin = 'null', tty = false }")
	if spelledOut.Digest() != mustParse(t, "process.a.command = 'x'").Digest() {
		t.Error("the defaults change the digest when they are spelled out")
	}
}

func TestOnlyTimeoutsThatAFileLacksAreLeftToTheAgent(t *testing.T) {
	const agent = "[process.p]\nocf = 'a:b'\n"
	var digests []string
	for text, want := range map[string]Timeouts{
		agent:                          TimeoutOfStart | TimeoutOfStop | TimeoutOfMonitor,
		agent + "stop_timeout = '10s'": TimeoutOfStart | TimeoutOfMonitor,
		agent + "start_timeout = '90s'\n[defaults]\nmonitor_timeout = '20s'": TimeoutOfStop,
	} {
		def, err := Parse("test", []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		equal(t, def.Processes["p"].Suggested, want)
		equal(t, def.DigestTellsAll(), false)
		digests = append(digests, def.Digest())
	}
	equal(t, digests[1:], digests[:2])
}
