package apptree

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

// Valid beginnings of files.
const (
	web        = "[process.web]\ncommand = 'x'\n"
	threeHosts = "cluster.deciders = ['a']\nhost = { a.address = 'a', b.address = 'b', c = {} }\n" +
		"defaults = { command = 'x', hosts = ['a', 'b', 'c'] }\n"
)

func refusal(t *testing.T, text string) Errors {
	t.Helper()
	d, err := Parse("f.toml", []byte(text))
	var errs Errors
	if !errors.As(err, &errs) || d != nil {
		t.Fatalf("accepted, or not refused with Errors: %v", err)
	}
	for _, e := range errs {
		if !strings.Contains(e.Message, "; ") || strings.Contains(e.Message, "%!") {
			t.Errorf("not of the form \"cause; remedy\": %v", e)
		}
	}
	return errs
}

// expectMarked parses a text in which " #! words" marks each line that must get
// an error with those words. No other error may appear.
func expectMarked(t *testing.T, marked string) {
	t.Helper()
	var want Errors
	lines := strings.Split(marked, "\n")
	for i, line := range lines {
		parts := strings.Split(line, " #! ")
		lines[i] = parts[0]
		for _, words := range parts[1:] {
			want = append(want, Error{Line: i + 1, Message: words})
		}
	}
	got := refusal(t, strings.Join(lines, "\n"))
	matches := len(got) == len(want)
	for i := 0; matches && i < len(got); i++ {
		matches = got[i].Line == want[i].Line && strings.Contains(got[i].Message, want[i].Message)
	}
	if !matches {
		t.Errorf("for\n%s\ngot\n%v", marked, got)
	}
}

func expectAllMarked(t *testing.T, cases map[string]string) {
	for name, marked := range cases {
		t.Run(name, func(t *testing.T) { expectMarked(t, marked) })
	}
}

func TestErrorText(t *testing.T) {
	equal(t, refusal(t, web+"stop_timeout = 'soon'\n[cluster]\nleese = '1s'").Error(),
		`f.toml:3: process.web.stop_timeout: "soon" is not a duration; write numbers with the units ms, s, min, h, d or w, such as "500ms" or "1h 30min"`+"\n"+
			`f.toml:5: cluster: unknown key "leese"; did you mean "lease"?`)
}

func TestLinesInEverySpelling(t *testing.T) {
	expectAllMarked(t, map[string]string{
		"dotted":      "[process]\na.command = 'x'\n\na . retry = 0 #! range\nb.command = 'x'\nb.retry = 0 #! range",
		"inline":      "process = { a = { command = [\n'x',\n5, #! argument\n], retry = 0 } } #! range",
		"long inline": "[process]\na = {\n command = 'x', # }\n retry = 0, #! range\n}",
		"tables":      web + "[[process.web.check]]\ntcp = ':1'\nmisses = 0 #! range\n[[process.web.check]] #! nothing says\nmisses = 2\n[[process.web.check]]\ntcp = 'x' #! port",
		"array":       web + "check = [\n{ tcp = ':1', misses = 1 },\n{ tcp = ':1', misses = 0 }, #! range\n]",
		"quoted":      "[process.\"a.b\"]\ncommand = 'x'\n\"r\\u0065try\" = 0 #! process.\"a.b\".retry\n[process.'ü']\ncommand = 'x'\n'retry' = 0 #! range",
		"multi-line":  "[process.a]\ncommand = \"\"\"\nretry = 1 \\\n[process.b] \\\"\"\"\n\"\"\"\"\"\nenv.A = '''\n# \\'''\nretry = 0 #! range",
		"comments":    web + "needs = [ # 'db'] \"\n\n  'db', #! no process\n] # [x]\nretry = 1979-05-27 07:32:00 #! date",
		"late header": "[process.a.env]\nA = 1.5 #! decimal\n[process.a]\ncommand = '' #! empty",
	})
}

func TestSyntaxErrors(t *testing.T) {
	expectAllMarked(t, map[string]string{
		"open string":     web + "dir = \"/srv #! not closed\nuser = 'x'",
		"no value":        web + "dir = #! value is missing\nuser = 'x'",
		"no equals":       web + "oneshot #! not followed by\nuser = 'x'",
		"bare duration":   web + "retry = 5s #! in quotes\nuser = 'x'",
		"backslash":       web + `dir = "C:\dir" #! backslash`,
		"curly quotes":    web + "dir = “x” #! typographic",
		"open header":     "[process.web #! header\ncommand = 'x'",
		"open array":      web + "needs = ['a' #! TOML\n",
		"key twice":       web + "command = 'y' #! already defined on line 2",
		"table twice":     web + "[process.web] #! already defined\nuser = 'x'",
		"dropped table":   web + "env.A = 'a'\nenv = { B = 'b' } #! already defined on line 3",
		"dropped scalar":  web + "env.A = 'a'\nenv = 5 #! already defined on line 3",
		"extended inline": web + "env = { B = 'b' }\nenv.A = 'a' #! already defined on line 3",
	})
}

func TestKeysAndValues(t *testing.T) {
	expectAllMarked(t, map[string]string{
		"empty":          " #! no process",
		"empty table":    "[process] #! no process",
		"top key":        "[proces.web] #! did you mean \"process\"\ncommand = 'x'",
		"array header":   "[[process]] #! an array is the wrong type\ncommand = 'x'",
		"misspelled":     "[process.web]\ncomand = 'x' #! did you mean \"command\"\nenvironment = {} #! did you mean \"env\"\nzzzzzz = 1 #! use one of",
		"dot in name":    web + "[process.web.one] #! put the name in quotes",
		"nothing to run": "[process.web] #! nothing to run",
		"two kinds":      web + "address = '192.0.2.1/24' #! exclude each other",
		"words":          web + "restart = 'on_failure' #! \"on-failure\"?\nready = 'notfy' #! \"notify\"?\nretry = 'nevr' #! \"never\"?\nstop_signal = 'SIGTREM' #! \"TERM\"?",
		"types":          web + "oneshot = 'yes' #! true or false\nneeds = 'db' #! [\"db\"]\nmax_restarts = '3' #! whole number\nhost = ['local'] #! key hosts",
		"durations":      web + "retry = '2y' #! 1ms to 1y\nheartbeat = true #! wrong type\nstop_timeout = '1 moment' #! not a duration\nstart_timeout = '-1s' #! 1ms to 1y\nstable_after = 'infinity' #! cannot be infinite\nrestart_window = '1000000 weeks' #! out of range",
		"commands":       "[process]\na.command = [] #! empty\nb.command = [''] #! empty\nc.command = \"a\\u0000\" #! NUL\nd.command = ['a', \"\\u0000\"] #! NUL",
		"env":            web + "[process.web.env]\nA = \"\\u0000\" #! NUL\n'' = 'x' #! name is empty\nCOPPICE_HOST = 'x' #! itself",
		"user":           web + "user = -1 #! valid id\ngroup = \"a\\nb\" #! line break",
		"ready":          web + "ready = { tcp = ':1', delay = '1s' } #! exclude each other",
		"url":            web + "ready.http = 'localhost:80/x' #! URL\ncheck.http = 'http://{adress}/' #! URL",
		"oneshot":        web + "oneshot = true\nready = 'notify' #! oneshot\nheartbeat = '1s' #! oneshot\ncheck.tcp = ':1' #! oneshot",
		"address":        "[process.ip]\naddress = '192.0.2.1' #! prefix length\nuser = 'x' #! no meaning\ninterface = 'a/b' #! interface",
		"interface":      web + "interface = 'eth0:1' #! not the name of an interface",
		"same ip":        "[process]\na.address = '192.0.2.1/24'\nb.address = '192.0.2.1/32' #! process \"a\"\nc.address = '127.0.0.1/8' #! host \"local\"",
		"defaults once":  "[defaults]\ncommand = 'x'\nretry = 0 #! defaults.retry\naddress = '192.0.2.1/24' #! share\n[process.a]\n[process.b]",
		"names": "defaults.command = 'x'\n[process.-a] #! starts with\n[process.'..'] #! starts with\n[process.'a/b'] #! holds '/'\n[process.''] #! empty\n" +
			"[process.\"a\\u001b\"] #! holds '\\x1b'\n[process." + strings.Repeat("n", 101) + "] #! at most 100\n[process.'सेवा@1.x']",
	})
}

func TestHostsAndCluster(t *testing.T) {
	const pair = "host.a.address = 'a'\nhost.b.address = 'b'\n"
	cases := map[string]string{
		"no choice":      "host.a.address = 'a'\nhost.b.address = 'b' #! no deciders\nprocess.p.command = 'x' #! none is chosen",
		"two deciders":   pair + "cluster.deciders = ['a', 'b'] #! witness\nprocess.p = { command = 'x', host = 'a' }",
		"no deciders":    web + "[cluster]\ndeciders = [] #! at least one",
		"nine deciders":  web + "[cluster]\ndeciders = ['local', 1,2,3,4,5,6,7,8] #! too many" + strings.Repeat(" #! wrong type", 8),
		"same decider":   pair + "cluster.deciders = ['a', 'b', 'a'] #! twice\nprocess.p = { command = 'x', host = 'a' }",
		"same endpoint":  pair + "host.c.address = 'A:7420' #! listens\ncluster.deciders = ['a', 'b', 'c']\nprocess.p = { command = 'x', host = 'a' }",
		"unknown host":   web + "host = 'locl' #! did you mean \"local\"",
		"host and hosts": web + "host = 'local'\nhosts = ['local'] #! exclude each other",
		"decider":        web + "[host.a] #! it is a decider",
		"placeholder":    "cluster.deciders = ['a']\nhost.a.address = 'a'\nhost.b = {} #! uses {address}\n" + web + "host = 'b'\nready.command = 'ping {address}'",
		"host names":     web + "host = 'a'\n[cluster]\ndeciders = ['a']\n[host.a]\naddress = 'a'\n[host.A] #! case\n[host.Operator] #! reserved\n[host.viewer] #! reserved\n[host.'ca.pem'] #! reserved\n[host.'CA.key'] #! reserved\n[host.'ü'] #! ASCII\n[host." + strings.Repeat("h", 64) + "] #! at most 63",
		"timing":         web + "[cluster]\nlease = '99ms' #! 100ms to 10m\nsettle = '2s'\nsettle_max = '1s' #! less than settle\nmax_suspicions = -1 #! range",
		"watchdog":       web + "[host.a]\naddress = 'a'\nwatchdog = 'wd' #! absolute\nwatchdog_timeout = '1500ms' #! \"2s\"",
		"no watchdog":    web + "[host.a]\naddress = 'a'\nwatchdog_timeout = '2s' #! no watchdog",
		"fence": web + "[host.a]\naddress = 'a'\n[host.a.fence] #! no agent\naction = 'status' #! \"off\", \"reboot\"\n" +
			"params.Action = 'status' #! cannot be a parameter\nparams.ip = \"1\\naction=status\" #! line break\nparams.'a=b' = 1 #! name\nparams.x = [] #! wrong type\nparams.version = 1 #! only prints text",
	}
	for _, address := range []string{"a:0", "a:65536", "a:", ":1", "http://a", "a b", "192.0.2.256", "192.0.2.1/24", "0.0.0.0", "[::]:1", "[::1"} {
		cases[address] = fmt.Sprintf("%s[host.a]\naddress = %q #! host.a.address", web, address)
	}
	expectAllMarked(t, cases)
}

func TestTreeErrors(t *testing.T) {
	const abc = "defaults.command = 'x'\nprocess.a = {}\n"
	expectAllMarked(t, map[string]string{
		"name taken":    abc + "app.a.members = ['a'] #! taken by process.a on line 2",
		"no members":    abc + "app.x = {} #! no members\napp.y.members = [] #! empty",
		"misspelled":    web + "[app.x]\nmembers = ['wbe'] #! did you mean \"web\"",
		"two parents":   abc + "app.x.members = ['a']\napp.y.members = ['a'] #! already a member of \"x\"",
		"critical":      abc + "process.b = {}\napp.x.members = ['a']\napp.x.critical = ['b'] #! not a member",
		"own member":    abc + `app.x.members = ['x', 'a'] #! "x" contains "x"`,
		"members cycle": abc + "app.x.members = ['y']\napp.y.members = ['z']\n" + `app.z.members = ['x'] #! "x" contains "y" contains "z" contains "x"`,
		"needs itself":  abc + `process.b.needs = ['b'] #! order cycle: "b" needs "b";`,
		"two cycles":    abc + `process.b.needs = ['c'] #! "b" needs "c", "c" is after "b";` + "\nprocess.c.after = ['b']\nprocess.d.after = ['a',\n'd'] #! cycle",
		"ancestor":      abc + `process.b.needs = ['x'] #! "b" needs "x", "x" waits for its member "y", "y" waits for its member "b";` + "\napp.x.members = ['y']\napp.y.members = ['b']",
		"descendant":    abc + "app.x.members = ['a']\n" + `app.x.after = ['a'] #! "x" is after "a", "a" starts as a member of "x";`,
		"later sibling": abc + `process.b.needs = ['a'] #! "b" needs "a", "a" follows "b" in "x";` + "\napp.x.members = ['b', 'a']",
	})
}

func TestPlacementErrors(t *testing.T) {
	const group = threeHosts + "app.g.members = ['p', 'inner']\napp.inner.members = ['q']\n"
	expectAllMarked(t, map[string]string{
		"itself":         threeHosts + "process.p.apart = ['p'] #! from itself",
		"pinned":         threeHosts + "process.p = { host = 'a', apart = ['q'] } #! only on \"a\"\nprocess.q.host = 'a'",
		"no common host": threeHosts + "app.g.members = ['p', 'q', 'r']\napp.g.together = true #! no common host\nprocess.p.hosts = ['a', 'b']\nprocess.q.hosts = ['b', 'c']\nprocess.r.hosts = ['a', 'c']",
		"within group":   group + "app.g.together = true\nprocess.p = {}\nprocess.q.apart = ['p'] #! \"g\" keeps them together",
		"group cornered": group + "app.g.together = true\nprocess.p.hosts = ['a', 'b']\nprocess.q.hosts = ['b', 'c']\nprocess.r = { host = 'b', apart = ['q'] } #! only on \"b\"",
		"too few hosts":  threeHosts + "app.all.members = ['p', 'q', 'r', 's']\nprocess.p.apart = ['all']\nprocess.q.apart = ['all']\nprocess.r.apart = ['all']\nprocess.s.apart = ['all'] #! no choice of hosts",
	})
	// A pinned member is not bound by together, and a first choice of host can be undone.
	mustParse(t, group+"app.g.together = true\nprocess.p.hosts = ['a', 'b']\nprocess.q = { host = 'c', apart = ['p'] }")
	mustParse(t, threeHosts+"process.p = { hosts = ['a', 'b'], apart = ['q', 'r'] }\nprocess.q = { hosts = ['a', 'c'], apart = ['r'] }\nprocess.r.hosts = ['a', 'c']")
}

func TestErrorsKeepSecrets(t *testing.T) {
	for _, value := range []string{
		`hunter`, `"hunter`, `"\uhunter"`, `"hunter\u0000"`, `["hunter"]`, `{ a = "hunter" }`, `"a" hunter`,
		`0987654`, `987654.5`, `98765498765498765498765`, `987654__1`, `2020-99-99T987654`,
	} {
		for _, table := range []string{"[process.web.env]", "[defaults.env]", "[host.a]\naddress = 'a'\nfence.agent = 'f'\n[host.a.fence.params]"} {
			if text := refusal(t, web+table+"\nPASSWORD = "+value).Error(); strings.Contains(text, "hunt") || strings.Contains(text, "987654") {
				t.Errorf("the secret is shown: %s", text)
			}
		}
	}
	for _, line := range []string{`env = "A=hunter"`, `env = ["A=hunter"]`, `env."A=hunter" = ""`, `evn.A = "hunter"`, `ready.http = "ftp://u:hunter@a"`} {
		if text := refusal(t, web+line).Error(); strings.Contains(text, "hunt") {
			t.Errorf("the secret is shown: %s", text)
		}
	}
}
