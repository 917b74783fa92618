package importer

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	"coppice/apptree"
)

func TestAContainersFileNeedsNoAction(t *testing.T) {
	text := "[supervisord]\nnodaemon=true\nlogfile=/dev/null\nlogfile_maxbytes=0\npidfile=/run/s.pid\nminfds=1024\nstrip_ansi=false\n"
	for _, name := range []string{"web", "job"} {
		text += "[program:" + name + "]\ncommand=x\nstdout_logfile=/dev/fd/1\nstdout_logfile_maxbytes=0\n" +
			"stderr_logfile=/dev/stderr\nstderr_logfile_maxbytes=0\nstartretries=0\nstdout_events_enabled=false\nstopasgroup=false\n"
	}
	write(t, text)
	im := convert(t, nil)
	im.same(im.process("job").Log, apptree.Log{File: apptree.LogStdout})
	im.same(Summary(im.Notes), []string{"For information:", `main:3: "logfile", "logfile_maxbytes", "pidfile" are left out: Coppice has its own log, pidfile and name`})
}

func TestSummaryPutsActionFirstAndFoldsRepeats(t *testing.T) {
	text := "[supervisorctl]\n"
	for i := range 11 {
		text += fmt.Sprintf("[program:p%d]\ncommand=x\nstdout_logfile=/out%[1]d\nstderr_logfile=/err%[1]d\n", i)
	}
	write(t, text)
	im := convert(t, nil)
	im.same(len(im.Notes), 12)
	im.same(Summary(im.Notes), []string{
		"ACTION NEEDED:",
		"main:5: stderr_logfile is left out: Coppice keeps stdout and stderr in one log " +
			"(also at main:9, main:13, main:17, main:21, main:25, main:29, main:33, main:37 and 2 more)",
		"For information:",
		`main:1: the section "supervisorctl" is left out: use the coppice command, or its page`,
	})
}

func TestWhereOutputGoes(t *testing.T) {
	for options, want := range map[string]struct{ file, note string }{
		"stdout_logfile=NONE\nstderr_logfile=NONE":                    {"/dev/null", ""},
		"stdout_logfile=NONE\nredirect_stderr=true":                   {"/dev/null", ""},
		"stdout_logfile=NONE":                                         {"", ""},
		"stdout_logfile=/a\nstderr_logfile=/b\nredirect_stderr=true":  {"/a", ""},
		"stdout_logfile=/a%%%%":                                       {"/a%", ""},
		"stdout_logfile=/a\nstderr_logfile=NONE":                      {"/a", "main:4: stderr goes to"},
		"stdout_logfile=/a\nredirect_stderr=false":                    {"/a", "main:4: stderr goes to"},
		"stdout_logfile=/dev/null\nstderr_logfile=/dev/stderr":        {"/dev/stderr", "main:4: stderr_logfile gets stdout"},
		"stdout_logfile=/proc/1/fd/1\nstderr_logfile=/b":              {"/dev/stdout", "main:4: stderr_logfile is left out"},
		"stdout_logfile=syslog\nstderr_logfile=AUTO\nstdout_syslog=0": {"", "main:3: output does not go to syslog"},
	} {
		write(t, "[program:a]\ncommand=x\n"+options)
		im := convert(t, nil)
		im.same(im.process("a").Log.File, want.file)
		im.notedAtMost(want.note)
	}
}

// notedAtMost requires the one note that begins so, or with "" none.
func (im imported) notedAtMost(want string) {
	im.Helper()
	if want == "" {
		im.noted()
	} else {
		im.noted(want)
	}
}

func TestNotesOnCommands(t *testing.T) {
	for command, want := range map[string]string{
		`sh -c "serve -p ${PORT:-80}"`:              "main:2: $PORT is inherited",
		`sh -c "serve $OWN $PATH $$ $1"`:            "",
		`bash -c 'n=1; for i in a; do x $i$n;done'`: "",
		`serve $PORT`:                             "",
		`service cron start`:                      "main:2: this seems to leave a daemon",
		`sh -c "serve &"`:                         "main:2: this seems to leave a daemon",
		`sh -c "service db start && tail -f log"`: "",
		`supervisorctl start b`:                   "main:2: supervisorctl cannot",
	} {
		write(t, "[program:a]\ncommand="+command+"\nenvironment=OWN=1")
		convert(t, nil).notedAtMost(want)
	}
}

func TestLimitsAndSlowPriorities(t *testing.T) {
	write(t, "[supervisord]\nminfds=4096\n[program:a]\ncommand=x\npriority=1\nstartsecs=9\n[program:b]\ncommand=x\nstartsecs=9\n")
	im := convert(t, nil)
	im.same(im.process("b").Limits["nofile"], apptree.Limit{Soft: 4096, Hard: 4096})
	im.noted("main:2: minfds became", "main:3: higher priorities wait")
}

func TestEnvironmentHasSupervisordsValues(t *testing.T) {
	for text, want := range map[string]struct {
		env   map[string]string
		noted bool
	}{
		`A="x, y",B=/a:b,`: {map[string]string{"A": "x, y", "B": "/a:b"}, false},
		`A=a@b,C=`:         {map[string]string{"A": "a@b", "C": ""}, false},
		`A='say "hi"'`:     {map[string]string{"A": `say "hi`}, true},
		`A=1;B=2`:          {map[string]string{"A": "1", "B": "2"}, true},
		`A=a#b,B=2`:        {map[string]string{"A": "a"}, true},
		`A=$A:/bin`:        {map[string]string{"A": "$"}, true},
	} {
		e := &expander{report: newReport()}
		if got := e.environment(settingOf(text), nil); !maps.Equal(got, want.env) || (len(e.report.notes) > 0) != want.noted || e.report.err() != nil {
			t.Errorf("%s gave %q, %v and %v", text, got, e.report.notes, e.report.err())
		}
	}
}

func TestDotEnvLinesThatToolsReadOtherwise(t *testing.T) {
	for line, want := range map[string]string{
		`A=hunter2`:           "",
		`A="hunter2\nb \"#"`:  "",
		`A='hunter2 $B'`:      "",
		`A=hunter2 # comment`: "foreman takes the comment as part of it;",
		`A=hunter2#b`:         "honcho cuts it at #;",
		`A=hunter2 b`:         "honcho treats its blanks otherwise;",
		`A='hunter2\n'`:       "honcho treats its quotes or backslashes otherwise;",
		`export A=hunter2`:    "foreman skips the line, and honcho skips the line;",
		`hunter2`:             "this line sets no variable",
	} {
		write(t, "web: x\n", ".env", "PORT=3000\n"+line+"\n")
		im := convert(t, nil)
		if want == "" {
			im.noted()
		} else if im.noted(".env:2: "); !strings.Contains(im.TOML, want) || strings.Contains(im.TOML, "hunter2") {
			t.Errorf("%s gave\n%s\nwant %q", line, im.TOML, want)
		}
	}
}
