package cli

import (
	"bytes"
	"encoding/json"
	"os"
	"strings"
	"testing"
)

func inFolder(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("COPPICE_STATE", "state")
	for name, content := range map[string]string{
		"good.toml": "[app.shop]\nmembers = [\"db\", \"web\"]\ncritical = [\"db\"]\n[process]\ndb.command = \"db\"\nweb.command = \"web\"\n",
		"bad.toml":  "[process.web]\ncomand = \"web\"\nstop_timeout = \"soon\"\n",
	} {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func coppice(t *testing.T, line string) (code int, out, errOut string) {
	var stdout, stderr bytes.Buffer
	code = run(t.Context(), strings.Fields(line), &stdout, &stderr)
	return code, stdout.String(), stderr.String()
}

func TestErrorsAsTextAndJSON(t *testing.T) {
	inFolder(t)
	for _, c := range []struct {
		line            string
		code            int
		failure, phrase string
	}{
		{"stauts", 2, "usage", "status"},
		{"status --nope", 2, "usage", "--nope"},
		{"status a b", 2, "usage", "unexpected argument"},
		{"stop", 2, "usage", "stop NAME"},
		{"wait --timeout soon", 2, "usage", "not a duration"},
		{"wait --timeout -5s", 2, "usage", "such as 30s"},
		{"stop web --timeout 0s", 2, "usage", "leave the flag out"},
		{"status --state=", 2, "usage", "it is empty"},
		{"stop web --request-id=", 2, "usage", "it is empty"},
		{"apply good.toml --replaces=", 2, "usage", "it is empty"},
		{"plan good.toml --crash=", 2, "usage", "is empty"},
		{"help stauts", 2, "usage", "status"},
		{"completion nope", 2, "usage", "nope"},
		{"status --config good.toml", 2, "usage", "go together"},
		{"status --config good.toml --keys none", 2, "usage", "none"},
		{"keys good.toml", 2, "usage", "--out DIR"},
		{"up good.toml --deciders 2", 2, "usage", "1, 3, 5 or 7"},
		{"up good.toml --deciders 0", 2, "usage", "1, 3, 5 or 7"},
		{"check absent.toml", 2, "usage", "absent.toml"},
		{"check bad.toml", 2, "definition", "bad.toml:2:"},
		{"up bad.toml", 2, "definition", "bad.toml:3:"},
		{"status", 3, "nothing-answers", "nothing answers in state"},
		{"wait --state good.toml", 3, "nothing-answers", "not a directory"},
		{"events --follow", 3, "nothing-answers", "coppice up"},
		{"start web", 3, "nothing-answers", "coppice up"},
		{"wait --timeout 100ms", 3, "nothing-answers", "nothing answers"},
	} {
		code, out, errOut := coppice(t, c.line)
		if code != c.code || out != "" || !strings.Contains(errOut, c.phrase) {
			t.Errorf("%s: exit code %d, output %q, errors %q", c.line, code, out, errOut)
		}
		code, out, errOut = coppice(t, c.line+" --json")
		var report errorReport
		err := json.Unmarshal([]byte(out), &report)
		if err != nil || code != c.code || errOut != "" || string(report.Error.Failure) != c.failure || !strings.Contains(report.Error.Message, c.phrase) {
			t.Errorf("%s --json: exit code %d, output %q, errors %q", c.line, code, out, errOut)
		}
	}
	if _, err := os.Stat("state"); err == nil {
		t.Error("a command that failed made the state folder")
	}
}

func TestFlagsInOddPlaces(t *testing.T) {
	inFolder(t)
	expect(t, 0, "--version", "coppice devel")
	expect(t, 0, "--json --version", `"version":"devel"`)
	expect(t, 0, "--state other check good.toml", "is valid")
	expect(t, 3, "--state other status", "nothing answers in other")
	expect(t, 2, "status --nope --json=true", `"failure":"usage"`)
	expect(t, 2, "status -- --json a", "coppice: unexpected")
	expect(t, 0, "help status", "--watch")
	expect(t, 0, "completion bash", "bash completion")
	expect(t, 0, "plan good.toml", "alone, because nothing answers in state.\n")
}

func TestCheckPrintsTheTree(t *testing.T) {
	inFolder(t)
	const want = `good.toml is valid

NAME     KIND      HOSTS  NEEDS  AFTER
shop     sequence
├─ db *  command   local
└─ web   command   local
* critical: its application restarts with it

hosts: local
deciders: local
`
	if code, out, _ := coppice(t, "check good.toml"); code != 0 || out != want {
		t.Errorf("exit code %d, output:\n%s", code, out)
	}
}

func TestKeysAddOnlyWhatIsMissing(t *testing.T) {
	inFolder(t)
	if code, out, _ := coppice(t, "keys good.toml --out k"); code != 0 || !strings.Contains(out, "k/local/monitor") {
		t.Errorf("exit code %d, output:\n%s", code, out)
	}
	if code, out, _ := coppice(t, "keys good.toml --out k --json"); code != 0 || out != `{"dir":"k","created":[],"renewed":[]}`+"\n" {
		t.Errorf("exit code %d, output:\n%s", code, out)
	}
}
