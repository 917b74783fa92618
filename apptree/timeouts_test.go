package apptree

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func contradictionsIn(t *testing.T, text string) (errs Errors) {
	t.Helper()
	if err := mustParse(t, text).CheckTimeouts(); err != nil && !errors.As(err, &errs) {
		t.Fatalf("not of type Errors: %v", err)
	}
	return errs
}

func TestAFenceTimeoutMustOutlastItsAgent(t *testing.T) {
	for fence, want := range map[string]string{
		"params = { delay = 15, power_timeout = 20, power_wait = 4 }":       "",
		"params = { login_timeout = 40, power_timeout = 40 }":               "",
		"params = { delay = 58 }":                                           "",
		"params = { delay = 59 }":                                           "1m, which is too soon for its delay,",
		"params = { delay = '\"77\"' }":                                     "its delay,",
		"params = { delay = 77 }, timeout = '2m'":                           "",
		"params = { delay = 'long', power_wait = -77 }":                     "",
		"params = { power_timeout = 77 }":                                   "its power_timeout,",
		"params = { power-timeout = 77 }":                                   "its power_timeout,",
		"params = { power_timeout = 77, disable_timeout = true }":           "",
		"params = { login_timeout = 5 }, timeout = '5s'":                    "its login_timeout,",
		"params = { delay = 30, power_timeout = 40 }":                       "its delay and power_timeout,",
		"params = { power_wait = 30 }":                                      "",
		"params = { power_wait = 30 }, action = 'reboot'":                   "its power_wait,",
		"params = { power_wait = 30, method = 'cycle' }, action = 'reboot'": "",
		"timeout = '1ms'":                                                   "",
	} {
		errs := contradictionsIn(t, fmt.Sprintf("%s[host.a]\naddress = 'a'\nfence = { agent = 'f', %s }", web, fence))
		switch {
		case want == "" && len(errs) == 0:
		case want == "" || len(errs) != 1 || errs[0].Line != 5 || !strings.Contains(errs[0].Message, want):
			t.Errorf("%s: got %v, want %q on line 5", fence, errs, want)
		case strings.Contains(errs[0].Message, "77"):
			t.Errorf("%s: a parameter's value shows in %v", fence, errs)
		}
	}
}

func TestAStartTimeoutMustOutlastTheReadyDelay(t *testing.T) {
	errs := contradictionsIn(t, `defaults = { command = 'x', start_timeout = '5s', ready.delay = '5s' }
process.a = {}
process.b = {}
process.c.ready.delay = '6s'
process.d.start_timeout = '1s'
process.e.ready.delay = '4s'
process.f.start_timeout = '6s'`)
	var got []string
	for _, e := range errs {
		path, _, _ := strings.Cut(e.Message, ":")
		got = append(got, fmt.Sprint(e.Line, " ", path))
	}
	equal(t, got, []string{"1 defaults.start_timeout", "4 process.c.ready", "5 process.d.start_timeout"})
	equal(t, len(contradictionsIn(t, web+"ready.delay = '1h'")), 0)
}

func TestNoExampleContradictsItself(t *testing.T) {
	files, _ := filepath.Glob("../examples/*.toml")
	nested, _ := filepath.Glob("../examples/*/*.toml")
	if files = append(files, nested...); len(files) == 0 {
		t.Fatal("there are no examples")
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		if errs := contradictionsIn(t, string(text)); len(errs) > 0 {
			t.Errorf("%s: %v", file, errs)
		}
	}
}
