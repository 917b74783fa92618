package inputs

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/cli/importer"
	"coppice/internal/testing/await"
)

// recorder writes down how it was started.
const recorder = `#!/bin/sh
printf '<%s>' "$@" "$A" "$B" "$PORT" "$(umask)" > "$COPPICE_NAME.seen"
echo "started $COPPICE_NAME"
exec sleep 600
`

func TestImportedSupervisordFileRuns(t *testing.T) {
	m := newMachine(t)
	m.Files.Write("record", recorder)
	m.Files.Write("work/.keep", "")
	m.Files.Write("etc/supervisord.conf", utf16(true, "\ufeff"+crlf(`[supervisord]
environment = A="shared, é"
umask = 027
[include]
files = conf.d/*.conf
[group:site]
programs = job
`)))
	m.Files.Write("etc/conf.d/all.conf", crlf(`[program:job]
command = %(here)s/../../record 80%(process_num)02d "two words" '$HOME *' ; not an argument
	%(group_name)s a\"b
process_name = job %(process_num)s
numprocs = 2
directory = %(here)s/../../work
environment = B='back\slash "%(process_num)s".'
startsecs = 0
[program:first]
command = ../record "%(ENV_USER)s" %(ENV_TOKEN)s
environment = B="%(ENV_COPPICE_HOST)s's"
directory = %(here)s/../../work
stdout_logfile = %(here)s/first.log
priority = 1
startsecs = 0
serverurl = AUTO
`))
	toml, notes := run(m, 0, "import", "etc/supervisord.conf", "--set", "ENV_USER=some one", "--set", "ENV_TOKEN=given")
	if !strings.Contains(notes, `etc/conf.d/all.conf:16: "serverurl" is left out`) {
		t.Errorf("the notes are %s", notes)
	}
	if out, _ := run(m, 0, "import", "etc/supervisord.conf"); strings.Contains(out, "the importer's") {
		t.Errorf("the environment got in:\n%s", out)
	}
	m.Files.Write("app.toml", toml)
	m.Coppice(0, "check", "app.toml")
	m.Spawn("up", "app.toml")
	awaitFile(m, "work/first.seen", "<some one><given><shared, é><local's><><0027>")
	awaitFile(m, "etc/conf.d/first.log", "started first\n")
	for i := range 2 {
		awaitFile(m, fmt.Sprintf("work/job-%d.seen", i), fmt.Sprintf(`<800%d><two words><$HOME *><site><a"b><shared, é><back\slash "%d".><><0027>`, i, i))
	}

	pids := func() map[string]int {
		all := map[string]int{}
		for _, p := range m.Settle().Processes {
			all[string(p.Name)] = p.PID
		}
		return all
	}
	before := pids()
	for _, name := range []string{"job-0", "first"} {
		if before[name] <= 0 {
			t.Fatalf("%s has no pid", name)
		}
		m.Processes.Signal(syscall.SIGKILL, before[name])
	}
	m.Must(await.Poll(func() error {
		if now := pids(); now["job-0"] == before["job-0"] || now["first"] == before["first"] || now["job-1"] != before["job-1"] {
			return fmt.Errorf("only the two killed ones should restart: %v, then %v", before, now)
		}
		return nil
	}))
}

func TestImportedProcfileRuns(t *testing.T) {
	m := newMachine(t)
	m.Files.Write("site/record", recorder)
	m.Files.Write("site/.env", "A=\"from\\nenv\"\nPORT=3000 # the first\n")
	m.Files.Write("site/Procfile", "\ufeff"+crlf("# the site\nweb: B=$(cat done) ./record -p $PORT\nworker: ./record\nrelease: echo migrated > done\n"))
	out, _ := run(m, 0, "import", "site/Procfile", "--json")
	var result importer.Result
	m.Must(json.Unmarshal([]byte(out), &result))
	if result.Format != importer.Procfile || len(result.Notes) != 2 || !result.Notes[0].Action || result.Notes[1].Line != 4 {
		t.Errorf("the report is %s", out)
	}
	m.Files.Write("app.toml", result.TOML+"\n[defaults]\numask = \"022\"\n")
	m.Spawn("up", "app.toml")
	awaitFile(m, "site/web.seen", "<-p><3000><from\nenv><migrated><3000><0022>")
	awaitFile(m, "site/worker.seen", "<from\nenv><><3100><0022>")
}

func TestImportPrintsNothingButFaults(t *testing.T) {
	m := newMachine(t)
	m.Files.Write("bad.conf", "[program:a]\ncommand = x\nuser = %(ENV_TOKEN)s\n")
	for file, want := range map[string]string{"bad.conf": "bad.conf:3: user needs", "none": "no such file", filepath.Dir("x"): "is a directory", "/dev/zero": "larger than"} {
		if out, errOut := run(m, 2, "import", file); out != "" || !strings.Contains(errOut, want) {
			t.Errorf("%s gave %q and %q, want %q", file, out, errOut, want)
		}
	}
}
