package inputs

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testmachine"
)

// subject is the program that both supervisors run, as `subject NAME ROLE ARGUMENT...`. It
// writes what happens to it into seen/NAME.*, and leaves a file NAME.armed once its traps are set.
const subject = `#!/bin/sh
top=${0%/*} name=$1 role=$2
shift 2
say() { echo "$2" >> "$top/seen/$name.$1"; }
idle() { : > "$top/seen/$name.armed"; while :; do sleep 1 & wait $!; done; }
for signal in TERM HUP USR1; do trap "say signals $signal; exit 0" $signal; done
say runs "$(cut -d' ' -f22 /proc/$$/stat) $$"
case $role in
show)
	say arguments "$(printf '<%s>' "$@")"
	say folder "$(pwd)"
	say umask "$(umask)"
	say account "$(id)"
	say env "$(env)"
	echo out; echo err >&2
	idle ;;
exit) sleep "$2"; exit "$1" ;;
read) : > "$top/seen/$name.armed"; read -r line ;;
ranked) trap 'echo $name >> "$top/seen/stop.order"; exit 0' TERM; idle ;;
deaf) trap 'say signals TERM' TERM; idle ;;
pool)
	"$0" "$name-worker" worker "$1" &
	worker=$!
	trap 'say signals TERM; : > "$top/$name.drain"; wait $worker; exit 0' TERM
	idle ;;
worker)
	: > "$top/seen/$name.armed"
	until [ -e "$top/$1.drain" ]; do sleep 0.2; done
	say work finished ;;
parent) "$0" "$name-child" idle > /dev/null 2>&1 & idle ;;
idle) idle ;;
esac
`

// In this file a program that is to fail its start has a startsecs that no load can use up.
const sameForBoth = `[supervisord]
nodaemon = true
childlogdir = %(here)s
environment = TOP="top",BOTH="top",SHARE="5%%%%"
[include]
files = conf.d/*.conf
[group:all]
programs = show,copies,port,guest,split,manual,reader,pool,herd,parent,deaf,custom,worker,crasher,
  done,failed,listed,unlisted,once,hasty,hasty-once,missing,spinner

[program:third]
command = %(here)s/subject third ranked
priority = 30
[program:first]
command = %(here)s/subject first ranked
priority = -1
startsecs = 0
[program:second]
command = %(here)s/subject second ranked
priority = 20
startsecs = 0
`

const includedByBoth = `[DEFAULT]
startsecs = 0
[program:show]
command = %(here)s/../subject show show "two words" '$HOME *' a\"b "c\d" %(ENV_OUTER)s 100%% ; a comment
  %(group_name)s %(ENV_BOTH)s
directory = %(here)s
umask = 027
environment = BOTH="own, too",QUOTED='say "hi"';CUT=a#b
  ,PATH="/bin:%(ENV_PATH)s"
stdout_logfile = %(here)s/../seen/show.log
redirect_stderr = true
[program:copies]
command = %(here)s/../subject copy%(process_num)d show 80%(process_num)02d/%(numprocs)d
process_name = copy_%(process_num)02d
numprocs = 2
numprocs_start = 7
stdout_logfile = /dev/stdout
stdout_logfile_maxbytes = 0
[program:port]
command = sh -c 'exec %(here)s/../subject port show "$PORT"'
[program:guest]
command = %(here)s/../subject guest show
user = GUEST
[program:split]
command = %(here)s/../subject split show
stdout_logfile = %(here)s/../seen/split.log
stderr_logfile = %(here)s/../seen/split.errors
[program:manual]
command = %(here)s/../subject manual idle
autostart = false
[program:reader]
command = %(here)s/../subject reader read
autorestart = true

[program:pool]
command = %(here)s/../subject pool pool pool
stopwaitsecs = 600
[program:herd]
command = %(here)s/../subject herd pool never
stopasgroup = true
[program:parent]
command = %(here)s/../subject parent parent
stopwaitsecs = 3
[program:deaf]
command = %(here)s/../subject deaf deaf
stopwaitsecs = 3
[program:custom]
command = %(here)s/../subject custom idle
stopsignal = USR1

[program:worker]
command = %(here)s/../subject worker exit 0 2
autorestart = true
startsecs = 1
startretries = 2
[program:crasher]
command = %(here)s/../subject crasher exit 1 2
startsecs = 1
startretries = 2
[program:spinner]
command = %(here)s/../subject spinner exit 1 0
startretries = 1
[program:done]
command = %(here)s/../subject done exit 0 0
[program:failed]
command = %(here)s/../subject failed exit 2 0
[program:listed]
command = %(here)s/../subject listed exit 2 0
exitcodes = 0,2
[program:unlisted]
command = %(here)s/../subject unlisted exit 0 0
exitcodes = 2
[program:once]
command = %(here)s/../subject once exit 1 0
autorestart = false
[program:hasty]
command = %(here)s/../subject hasty exit 0 0
startsecs = 40
[program:hasty-once]
command = %(here)s/../subject hasty-once exit 1 0
startsecs = 40
startretries = 1
autorestart = false
[program:missing]
command = %(here)s/missing
startretries = 1
`

// manyRuns is more than any program in the file gets before it is given up.
const manyRuns = 5

var (
	keptRunning = []string{"worker", "crasher", "spinner", "failed", "unlisted"}
	givenUp     = []string{"hasty", "hasty-once", "missing"}
	lasting     = []string{
		"first", "second", "third", "show", "copy7", "copy8", "port", "guest", "split", "reader",
		"pool", "pool-worker", "herd", "herd-worker", "parent", "parent-child", "deaf", "custom",
	}
)

// allowed lists what may differ, each with the words by which the manual or a note says so.
var allowed = []struct{ what, inManual, inNotes string }{
	{what: `^\w+ \$COPPICE_`, inManual: "gets the `COPPICE_` variables"},
	{what: `^guest \$(HOME|USER|LOGNAME)$`, inManual: "`HOME`, `USER` and `LOGNAME` are those of its `user`"},
	{what: `^parent-child survives$`, inManual: "Whatever a program leaves behind is killed"},
	{what: `^split\.(log|errors)$`, inNotes: "stderr_logfile is left out"},
}

func TestImportBehavesLikeSupervisord(t *testing.T) {
	t.Parallel()
	original, imported := newStage(t), newStage(t)
	stopOriginal := original.startSupervisord()
	toml, notes := run(imported.Machine, 0, "import", "supervisord.conf")
	imported.Files.Write("app.toml", toml)
	up := imported.Spawn("up", "app.toml")

	original.awaitRuns()
	imported.awaitRuns()
	for _, name := range givenUp {
		original.Await("supervisord gives up "+name, func() bool {
			return strings.Contains(original.Files.Read("supervisord.log"), "gave up: "+name+" ")
		})
		imported.Await("Coppice gives up "+name, func() bool { return imported.Process(name).State == aggregate.Untrusted })
	}
	up.Signal(syscall.SIGTERM)
	output := stopOriginal()
	up.Exits(0)

	want, got := original.observations(output), imported.observations(up.Output())
	for what, value := range map[string]string{
		"start order": "first second third", "stop.order": "third\nsecond\nfirst\n", "pool-worker.work": "finished\n",
		"herd-worker.signals": "TERM\n", "port.arguments": "<8123>\n", "hasty runs": "4", "bare lines of output": "2",
	} {
		expect.Equal(t, "under supervisord, "+what, want[what], value)
	}
	manual, err := os.ReadFile("../../docs/import.md")
	imported.Must(err)
	for _, difference := range allowed {
		imported.Contains(string(manual), difference.inManual)
		imported.Contains(notes, difference.inNotes)
		pattern := regexp.MustCompile(difference.what)
		for _, seen := range []map[string]string{want, got} {
			maps.DeleteFunc(seen, func(what, _ string) bool { return pattern.MatchString(what) })
		}
	}
	all := maps.Clone(want)
	maps.Copy(all, got)
	for _, what := range slices.Sorted(maps.Keys(all)) {
		if got[what] != want[what] {
			t.Errorf("%s is %q under supervisord, and %q after the import", what, want[what], got[what])
		}
	}
}

// stage is a folder with the files above, for one of the two supervisors.
type stage struct{ *testmachine.Machine }

func newStage(t *testing.T) stage {
	s := stage{testmachine.New(t, "")}
	s.Env = []string{"PORT=8123", "OUTER=from outside", "TERM=xterm", "NO_COLOR=", "HOME=/outer", "USER=outer", "LOGNAME=outer"}
	guest := strconv.Itoa(os.Getuid())
	if guest == "0" {
		guest = strconv.Itoa(testmachine.Nobody)
	}
	s.Files.Write("subject", subject)
	s.Files.Write("supervisord.conf", sameForBoth)
	s.Files.Write("conf.d/all.conf", strings.Replace(includedByBoth, "GUEST", guest, 1))
	s.Must(os.Mkdir(s.Files.Path("seen"), 0o700), os.Chmod(s.Files.Path("seen"), 0o777))
	return s
}

// startSupervisord returns a function that stops it, and returns what it has printed.
func (s stage) startSupervisord() (stop func() string) {
	program, err := exec.LookPath("supervisord")
	if err != nil {
		expect.Unavailable(s.T, err)
	}
	var output strings.Builder
	cmd := exec.Command(program, "-c", s.Files.Path("supervisord.conf"))
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = s.Files.Path("."), append(os.Environ(), s.Env...), &output, &output
	s.Must(cmd.Start())
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	s.T.Cleanup(func() { _ = cmd.Process.Kill() }) // it has ended already, unless the test failed
	return func() string {
		s.Must(cmd.Process.Signal(syscall.SIGTERM))
		s.Await("supervisord has ended", func() bool { return len(ended) > 0 })
		s.Must(<-ended)
		return output.String()
	}
}

// start is when a process began: in clock ticks, and within one tick by its pid.
type start struct{ tick, pid int }

func (s stage) runs(name string) (starts []start) {
	for line := range strings.Lines(s.Files.Read("seen/" + name + ".runs")) {
		var one start
		if _, err := fmt.Sscan(line, &one.tick, &one.pid); err == nil {
			starts = append(starts, one)
		}
	}
	return starts
}

func (s stage) awaitRuns() {
	for _, name := range lasting {
		s.Await(name+" has set its traps", func() bool { return s.Files.Exists("seen/" + name + ".armed") })
	}
	for _, name := range keptRunning {
		s.Await(name+" is started again and again", func() bool { return len(s.runs(name)) >= manyRuns })
	}
}

// observations returns all that was seen, by what it is about, once the supervisor has ended.
func (s stage) observations(output string) map[string]string {
	seen := map[string]string{}
	entries, err := os.ReadDir(s.Files.Path("seen"))
	s.Must(err)
	for _, entry := range entries {
		name, kind, _ := strings.Cut(entry.Name(), ".")
		text := strings.ReplaceAll(s.Files.Read("seen/"+entry.Name()), s.Files.Path("."), "TOP")
		switch {
		case kind == "runs":
			seen[name+" runs"] = strconv.Itoa(min(len(s.runs(name)), manyRuns))
			seen[name+" survives"] = strconv.FormatBool(s.Processes.Alive(s.runs(name)[0].pid))
		case kind == "env":
			for line := range strings.Lines(text) {
				// The test machine marks the commands that it runs.
				if variable, value, _ := strings.Cut(line, "="); variable != "TEST_MACHINE_DIR" {
					seen[name+" $"+variable] = value
				}
			}
		case !slices.Contains(keptRunning, name): // the stop may find those between two runs
			seen[entry.Name()] = text
		}
	}
	ranked := []string{"third", "second", "first"}
	slices.SortFunc(ranked, func(a, b string) int {
		one, other := s.runs(a)[0], s.runs(b)[0]
		return cmp.Or(one.tick-other.tick, one.pid-other.pid)
	})
	seen["start order"] = strings.Join(ranked, " ")
	seen["bare lines of output"] = strconv.Itoa(len(regexp.MustCompile(`(?m)^out$`).FindAllString(output, -1)))
	return seen
}
