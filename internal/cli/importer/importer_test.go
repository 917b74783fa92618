package importer

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"coppice/apptree"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// write makes a new working directory, with text in the file "main". others are
// pairs of a file's name and its text.
func write(t *testing.T, text string, others ...string) {
	t.Chdir(t.TempDir())
	for pair := range slices.Chunk(append(others, "main", text), 2) {
		must(t, os.MkdirAll(filepath.Dir(pair[0]), 0o700))
		must(t, os.WriteFile(pair[0], []byte(pair[1]), 0o600))
	}
}

type imported struct {
	*testing.T
	*Result
	nodes map[string]*apptree.Node
}

func convert(t *testing.T, given map[string]string) imported {
	t.Helper()
	result, err := Import("main", given)
	must(t, err)
	def, err := apptree.Parse("out", []byte(result.TOML))
	must(t, err)
	im := imported{t, result, map[string]*apptree.Node{}}
	for _, n := range def.Nodes {
		im.nodes[string(n.Name)] = n
	}
	return im
}

func (im imported) process(name string) *apptree.Process {
	im.Helper()
	if im.nodes[name] == nil || im.nodes[name].Process == nil {
		im.Fatalf("no process %q in\n%s", name, im.TOML)
	}
	return im.nodes[name].Process
}

func (im imported) same(got, want any) {
	im.Helper()
	if fmt.Sprintf("%#v", got) != fmt.Sprintf("%#v", want) {
		im.Errorf("got  %#v\nwant %#v\n%s", got, want, im.TOML)
	}
}

// noted checks the beginning of every note.
func (im imported) noted(want ...string) {
	im.Helper()
	if !slices.EqualFunc(im.Notes, want, func(n Note, start string) bool {
		return strings.HasPrefix(n.String(), start) && strings.Contains(im.TOML, n.Message)
	}) {
		im.Errorf("want the notes %q in\n%s", want, im.TOML)
	}
}

func TestKeysOfAProgram(t *testing.T) {
	write(t, `[supervisord]
environment = A="top",B="top"
user = nobody
[DEFAULT]
stopwaitsecs = 7
[program:web] ; the site
Command: /bin/web --at=a;b#c 100%% ; a comment
  # between
	--here %(here)s/x %(ENV_B)s
environment = B="own, too", C='say "hi"',
  D=/a:b,E=
directory = /srv
umask = 027
autorestart = true
startsecs = 120
startretries = 5
stopsignal = sigquit
stdout_logfile = /var/log/%(program_name)s.log
stdout_logfile_maxbytes = 1MB
[program:bare]
command = x
`)
	im := convert(t, nil)
	web, bare := im.process("web"), im.process("bare")
	im.same(web.Command, []string{"/bin/web", "--at=a;b#c", "100%", "--here", folderOf("main") + "/x", "own,", "too"})
	im.same(web.Env, map[string]string{
		"A": "top", "B": "own, too", "C": `say "hi"`, "D": "/a:b", "E": "",
		"SUPERVISOR_ENABLED": "1", "SUPERVISOR_PROCESS_NAME": "web", "SUPERVISOR_GROUP_NAME": "web",
	})
	im.same([]string{web.Dir, web.User, web.StopSignal, string(web.Restart), string(bare.Restart)}, []string{"/srv", "nobody", "QUIT", "always", "on-failure"})
	im.same([]int{int(*web.Umask), int(*bare.Umask), *web.StartRetries, *bare.StartRetries}, []int{0o27, 0o22, 5, 3})
	im.same([]bool{bare.StopMainOnly, bare.OpenStdin, bare.Retry == apptree.Never}, []bool{true, true, true})
	im.same([]time.Duration{web.Ready.Delay, web.StartTimeout, web.StopTimeout, bare.Ready.Delay}, []time.Duration{120e9, 210e9, 7e9, 1e9})
	im.same(web.Log, apptree.Log{File: "/var/log/web.log", MaxSize: 1 << 20, Files: 11})
	im.noted()
}

func TestOnlyADaemonPassesOnItsFolderAndUmask(t *testing.T) {
	const rest = "directory = /srv\numask = 077\n[program:a]\ncommand = a\n[program:b]\ncommand = b\ndirectory = b\nstdout_logfile = b.log\n"
	write(t, "[supervisord]\nenvironment = A=\"5%%%%\"\n"+rest)
	im := convert(t, nil)
	im.same([]string{im.process("a").Dir, im.process("b").Dir, im.process("b").Log.File}, []string{"/srv", "/srv/b", "/srv/b.log"})
	im.same(int(*im.process("a").Umask), 0o77)
	im.same(im.process("a").Env["A"], "5%")
	im.noted()

	write(t, "[supervisord]\nnodaemon = true\n"+rest)
	im = convert(t, nil)
	im.same([]string{im.process("a").Dir, im.process("b").Dir}, []string{"", folderOf("main") + "/b"})
	im.same(im.process("a").Umask == nil, true)
	im.noted(`main:3: "directory", "umask" are left out: with nodaemon`, "main:9: directory is relative", "main:10: stdout_logfile is relative")
}

func TestSplitting(t *testing.T) {
	for text, want := range map[string][]string{
		`a "b c" 'd "e"' f\ g`: {"a", "b c", `d "e"`, "f g"},
		`a "" x''y`:            {"a", "", "xy"},
		`"\"\\\n" '\n' \n`:     {`"\\n`, `\n`, "n"},
		"$HOME * é\n~":         {"$HOME", "*", "é", "~"},
	} {
		if got, closed := splitCommand(text); !closed || !slices.Equal(got, want) {
			t.Errorf("%s gave %q, want %q", text, got, want)
		}
	}
}

func TestIncludesGroupsAndPriorities(t *testing.T) {
	write(t, "[include]\nfiles = conf.d/[!z]*.conf %(here)s/main\n  none/*.ini\n[group:site]\nprograms = web, job\n",
		"conf.d/a.conf", "[program:web]\ncommand = web %(group_name)s %(here)s\npriority = 20\n[include]\nfiles = z.conf\n",
		"conf.d/b.conf", "[program:job]\ncommand = job 80%(process_num)02d\nnumprocs = 2\nnumprocs_start = 1\npriority = 10\nprocess_name = j%(process_num)s\n",
		"conf.d/c.conf", "[program:db]\ncommand = db\npriority = 1\n[program:tool]\ncommand = t\nautostart = no\npriority = 2\n",
		"conf.d/z.conf", "broken", "conf.d/.hidden.conf", "broken")
	must(t, syscall.Mkfifo("conf.d/pipe.conf", 0o600))
	im := convert(t, nil)
	im.same(slices.Sorted(maps.Keys(im.nodes)), []string{"db", "j1", "j2", "job", "site", "tool", "web"})
	im.same(im.process("tool").Manual, true)
	im.same(im.process("web").Command, []string{"web", "site", folderOf("conf.d/a.conf")})
	im.same(im.process("j2").Command, []string{"job", "8002"})
	im.same(im.nodes["site"].App.After, []apptree.Name{"db"})
	im.same(im.process("web").After, []apptree.Name{"job"})
	for _, name := range []string{"j1", "j2", "job", "web"} {
		im.same(im.nodes[name].Critical, false)
	}
	im.noted("conf.d/a.conf:4: [include] in", "main:2: conf.d/pipe.conf is not", `main:2: no file matches "none/*.ini"`)
}

func TestManyOfOnePriorityAreNamedOnce(t *testing.T) {
	var text strings.Builder
	for i := range 40 {
		fmt.Fprintf(&text, "[program:p%d]\ncommand = x\npriority = %d\n", i, i/20)
	}
	write(t, text.String())
	im := convert(t, nil)
	im.same(im.process("p39").After, []apptree.Name{"priority-0"})
	im.same(len(im.nodes["priority-0"].Members), 20)
}

func TestNothingIsDroppedSilently(t *testing.T) {
	write(t, `[inet_http_server]
password = hunter2
[supervisord]
minprocs = 900
[eventlistener:mem]
command = memmon
[program:a]
command = old
command = a > out
stdout_syslog = true
stdout_logfile = /dev/console
killasgroup = false
mystery = hunter2
directory = work
[program:b]
command = b
stdout_logfile = /out
stderr_logfile = /err
environment = COPPICE_NAME=hunter2
`)
	im := convert(t, nil)
	im.noted("main:1: the section", "main:4: minprocs", "main:5: the section", `main:8: "command" is set again`, "main:9: operators", "main:10: output does not go to syslog",
		`main:11: the log "/dev/console"`, "main:12: killasgroup", `main:13: "mystery"`, "main:14: directory is relative", "main:18: stderr_logfile", "main:19: COPPICE_NAME")
	im.same(strings.Contains(im.TOML, "hunter2"), false)
}

func TestTheImportersEnvironmentIsNeverUsed(t *testing.T) {
	t.Setenv("X", "importer's")
	write(t, `[program:a]
command = /bin/sh -c 'printf "<%%s>" "$@" "$X" "$Y"' sh "q %(ENV_W)s" %(ENV_W)s "%(ENV_Y)s" %(host_node_name)s "it's $(id)" %(ENV_F)s
environment = X="own",Y="%(ENV_X)s'!",Z="plain"
`)
	im := convert(t, map[string]string{"ENV_F": "given"})
	im.same(strings.Contains(im.TOML, "importer's"), false)
	im.noted("main:2: ENV_W is filled in", "main:2: ENV_X is filled in", "main:2: host_node_name is filled in", "main:3: ENV_X is filled in")
	p := im.process("a")
	im.same([]string{p.Env["X"], p.Env["Y"], p.Env["Z"]}, []string{"", "", "plain"})
	run := func(env ...string) (string, error) {
		cmd := exec.Command(p.Command[0], p.Command[1:]...)
		cmd.Env = append(env, "PATH="+os.Getenv("PATH"))
		out, err := cmd.Output()
		return string(out), err
	}
	if _, err := run("X=x"); err == nil {
		t.Error("it ran without W")
	}
	out, err := run("W=* ;b", "X=x")
	must(t, err)
	host, err := os.Hostname()
	must(t, err)
	im.same(out, "<q * ;b><*><;b><x'!><"+host+"><it's $(id)><given><own><x'!>")
}

func TestTextStaysText(t *testing.T) {
	const nasty = "\x1b[2J\u202e\\\x7f"
	write(t, "[program:a b"+nasty+"]\ncommand = x '"+nasty+"\n  [process.evil]'\nenvironment = K.é='"+nasty+"'\n"+
		"[program:-"+strings.Repeat("é", 80)+"]\ncommand = x\n[program:x/y]\ncommand = 1\n[program:x-y]\ncommand = 2\n[group:x-y]\nprograms = x-y\n["+nasty+"]\n")
	im := convert(t, nil)
	im.same(im.process("a-b--2J---").Command, []string{"x", nasty + "\n[process.evil]"})
	im.same(im.process("a-b--2J---").Env["K.é"], nasty)
	im.same(slices.Sorted(maps.Keys(im.nodes)), []string{"a-b--2J---", "x-y", "x-y-2", "x-y-group", strings.Repeat("é", 50)})
	im.same(im.process("x-y").Command, []string{"2"})
	im.same(strings.ContainsAny(im.TOML, "\x1b\u202e\x7f"), false)
}

func TestProcfile(t *testing.T) {
	write(t, "# site\nweb: old\nweb: serve -p $PORT | tee 'a:b' # c\n\nrelease:migrate\nworker:\twork\n", ".env", "SECRET=hunter2\nPORT=3000\n")
	im := convert(t, nil)
	web := im.process("web")
	im.same(im.Format, Procfile)
	im.same(web.Command, []string{"/bin/sh", "-c", "serve -p $PORT | tee 'a:b' # c"})
	im.same([]string{web.Env["PORT"], im.process("worker").Env["PORT"], web.Dir}, []string{"3000", "3100", folderOf("main")})
	im.same(web.EnvFiles, []apptree.EnvFile{{Path: ".env"}})
	im.same(web.Dotenv, true)
	im.same(web.Needs, []apptree.Name{"release"})
	im.same(im.process("release").Oneshot, true)
	im.same(web.InheritEnv, []string{"*"})
	im.same([]bool{web.OpenStdin, web.TTY, im.process("release").OpenStdin}, []bool{true, true, false})
	im.same(strings.Contains(im.TOML, "hunter2"), false)
	im.noted(`main:2: "web" is defined again`, "main:5: release runs")
}

func TestEncodingsReadAsClean(t *testing.T) {
	for _, clean := range []string{"[program:é]\ncommand = x 𝄞\n\ty\n", "é: x 𝄞\nb: y\n"} {
		write(t, clean)
		want, crlf := convert(t, nil).TOML, strings.ReplaceAll(clean, "\n", "\r\n")
		variants := []string{"\ufeff" + crlf, strings.ReplaceAll(clean, "\n", "\r")}
		for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
			for _, bom := range []string{"", "\ufeff"} {
				text, err := unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().String(bom + crlf)
				must(t, err)
				variants = append(variants, text)
			}
		}
		for _, text := range variants {
			must(t, os.WriteFile("main", []byte(text), 0o600))
			im := convert(t, nil)
			im.same(im.TOML, want)
		}
	}
}

func TestFaultsNameLineAndRemedy(t *testing.T) {
	const a = "[program:a]\ncommand = x\n"
	for text, want := range map[string]string{
		"":                                        "main:1: the file has no process",
		"web: x\nhunter2\n":                       "main:2: this line is not NAME: COMMAND",
		"web:\n":                                  `main:1: "web" has no command`,
		"web: x\nb: caf\xe9\n":                    "main:2: this line is not UTF-8",
		"\xff\xfe\x00\x00w\x00\x00\x00":           "UTF-32",
		"\xff\xfew\x00\n\x00\x00\xd8w\x00":        "main:2: the file is UTF-16, but damaged",
		"[process.web]\ncommand = 'x'":            "main:1: this looks like a Coppice definition",
		"[supervisord]\n":                         "main:1: nothing here would run",
		"a = b\n" + a:                             "main:1: this line is in no section",
		"[program:a\n":                            "main:1: this is not a header",
		"[program:a]\n":                           "main:1: the program has no command",
		"[program:a]\ncommand = sh -c 'a ; b'":    "even within quotes",
		"[program:a]\ncommand = date +%Y":         "main:2: command has a % that",
		"[program:a]\ncommand = %(nope)s":         `main:2: command cannot expand "nope"`,
		a + "environment = A=1 B=hunter2":         "main:3: entry 1 of environment",
		a + "user = %(ENV_U)s":                    "--set ENV_U=VALUE",
		a + "user = 'www'":                        "main:3: supervisord takes the quotes",
		a + "numprocs = 2":                        "main:3: several processes need names",
		a + "numprocs = 99999999999":              "main:3: numprocs is",
		a + "autorestart = maybe":                 "main:3: autorestart is",
		a + "exitcodes = 0,256":                   "main:3: exitcodes has",
		"[include]\nfiles = %(here)s/none/*.conf": `main:2: no file matches "%(here)s/none/*.conf"`,
		a + "stopsignal = STOP":                   "main:3: this makes no valid definition",
		a + "stdout_logfile_maxbytes = 1XB":       "main:3: stdout_logfile_maxbytes is",
		a + "[group:g]\nprograms = b":             `main:4: there is no [program:NAME] for "b"`,
		a + strings.Repeat(";", maxBytes):         "larger than 8 MiB",
		"[supervisord]\nenvironment = A=" + strings.Repeat("x", 1<<16) + "\n" + a + "numprocs = 9999\nprocess_name = %(process_num)s": "expand to more than 8 MiB",
	} {
		write(t, text)
		_, err := Import("main", nil)
		if !errors.As(err, &apptree.Errors{}) || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "; ") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.80q gave %v, want %q", text, err, want)
		}
	}
}

func TestIncludesAreBounded(t *testing.T) {
	write(t, "[include]\nfiles = d/*\n", "d/0", "")
	for i := range maxIncludes {
		must(t, os.Link("d/0", fmt.Sprint("d/", i+1)))
	}
	if _, err := Import("main", nil); err == nil || !strings.Contains(err.Error(), "main:2: more than 1000 files") {
		t.Error(err)
	}
}
