package apptree

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// systemdSpans are read alike by systemd and by Coppice.
var systemdSpans = map[string]time.Duration{
	"5 s": 5 * time.Second, "2min": 2 * time.Minute, "1d": day, "1h 30min": 90 * time.Minute, "1.5h": 90 * time.Minute,
	"2 weeks": 14 * day, "90": 90 * time.Second, "0.25": 250 * time.Millisecond, ".5 min": 30 * time.Second, "0": 0,
	" 1 hr 2 minutes 3 seconds ": 3723 * time.Second, "55s500msec": 55500 * time.Millisecond, "1min 30": 90 * time.Second,
	"300ms20s 5day": 5*day + 20300*time.Millisecond, "7 usec": 7 * time.Microsecond, "7 µs": 7 * time.Microsecond,
	"1M": 2629800 * time.Second, "1y 1month": (31557600 + 2629800) * time.Second, "+3 sec": 3 * time.Second, "010 s": 10 * time.Second,
}

func TestParseDuration(t *testing.T) {
	others := map[string]time.Duration{
		"5S": 5 * time.Second, "2 MIN": 2 * time.Minute, "1H 30Min": 90 * time.Minute, "20MS": 20 * time.Millisecond,
		"-1s": -time.Second, "1.s": time.Second, "9223372036854775807 ns": 1<<63 - 1,
	}
	for _, spans := range []map[string]time.Duration{systemdSpans, others} {
		for text, want := range spans {
			if got, err := ParseDuration(text); got != want || err != nil {
				t.Errorf("%q is %v (%v), want %v", text, got, err, want)
			}
		}
	}
	for want, texts := range map[string][]string{
		"not a duration":     {"", " ", "s", "5 fortnights", "1,5h", "1.2.3", "- 5 s", "1h -5min", "1e3", "0x10", "5s!", "1/2 h", strings.Repeat("1 ", 1000)},
		"out of range":       {"9223372036854775808 ns", "293y", "200y 200y", "18446744073709551617s", "99999999999999999999999999d"},
		"cannot be infinite": {"infinity", "Infinity"},
		"minutes or months":  {"1H5M"},
	} {
		for _, text := range texts {
			if got, err := ParseDuration(text); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%.40q is %v (%v), want the error %q", text, got, err, want)
			}
		}
	}
}

func TestSystemdReadsTheSameSpans(t *testing.T) {
	if _, err := exec.LookPath("systemd-analyze"); err != nil {
		t.Skip("systemd is not installed")
	}
	for text, want := range systemdSpans {
		output, err := exec.Command("systemd-analyze", "timespan", "--", text).CombinedOutput()
		if err != nil || !strings.Contains(string(output), fmt.Sprintf("s: %d\n", want.Microseconds())) {
			t.Errorf("systemd does not read %q as %v: %v\n%s", text, want, err, output)
		}
	}
}

func TestLenientSpellingsMeanWhatTheStrictOnesDo(t *testing.T) {
	const fenced = "[host.a]\naddress = 'a'\nwatchdog = '/dev/w'\nfence.agent = 'x'\n"
	for _, c := range []struct{ key, lenient, strict string }{
		{"stop_timeout", "'5 s'", "'5s'"}, {"stop_timeout", "5", "'5s'"}, {"stop_timeout", "'5'", "'5s'"},
		{"start_timeout", "'2min'", "'2m'"}, {"heartbeat", "0.5", "'500ms'"}, {"stable_after", "0", "'0'"},
		{"retry", "'1d'", "'24h'"}, {"retry", "'NEVER'", "'never'"}, {"retry", "'infinity'", "'never'"},
		{"heartbeat", "'Infinity'", "'0s'"}, {"ready.delay", "'1 sec'", "'1s'"},
		{"check", "{ tcp = ':1', every = '1 min' }", "{ tcp = ':1', every = '1m' }"},
		{"check", "{ tcp = ':1', combine = 'ANY' }", "{ tcp = ':1', combine = 'any' }"},
		{"restart", "'On-Failure'", "'on-failure'"}, {"ready", "'Notify'", "'notify'"},
		{"limits.core", "'Unlimited'", "'unlimited'"}, {"limits.nofile", "'INFINITY'", "'infinity'"},
		{"limits.cpu", "'1min 0.1s'", "61"}, {"limits.rttime", "{ soft = '1ms', hard = '2000' }", "{ soft = 1000, hard = 2000 }"},
		{"[cluster]\nstrategy", "'DST3'", "'dst3'"}, {"[cluster]\ncommit", "'Forced'", "'forced'"},
		{"[cluster]\nlease", "'3 seconds'", "'3s'"}, {"[cluster]\nmax_suspicions", "'Never'", "'never'"},
		{"[app.a]\nmembers = ['web']\norder", "'Parallel'", "'parallel'"},
		{"[[alert]]\ncommand = 'x'\non", "['Quorum']", "['quorum']"},
		{fenced + "fence.action", "'Reboot'", "'reboot'"}, {fenced + "watchdog_timeout", "'1 min'", "'60s'"},
	} {
		lenient, strict := mustParse(t, web+c.key+" = "+c.lenient), mustParse(t, web+c.key+" = "+c.strict)
		if lenient.Digest() != strict.Digest() {
			t.Errorf("%s: %s does not mean %s", c.key, c.lenient, c.strict)
		}
		if !lenient.HasLenientSpelling() || strict.HasLenientSpelling() {
			t.Errorf("%s: %s must count as lenient, and %s must not", c.key, c.lenient, c.strict)
		}
	}
}

func TestEndlessValues(t *testing.T) {
	p := mustParse(t, web+"start_timeout = 'infinity'\nstop_timeout = 'infinity'\nrestart_window = 'infinity'\nmax_memory = 'infinity'").Processes["web"]
	equal(t, []time.Duration{p.StartTimeout, p.StopTimeout, p.RestartWindow}, []time.Duration{year, year, year})
	equal(t, p.MaxMemory, 0)
	equal(t, mustParse(t, web+"retry = '8761h'").HasLenientSpelling(), true)
}

func TestWhatTheFirstReleaseReadIsNotLenient(t *testing.T) {
	first, err := os.ReadFile("testdata/first-release.toml")
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{string(first), web + "stop_signal = 'SigInt'\nmax_memory = '1 gIb'\nretry = '8760h'"} {
		equal(t, mustParse(t, text).HasLenientSpelling(), false)
	}
}

func TestNotifyInAnyCaseNeedsACommand(t *testing.T) {
	expectMarked(t, "[process.a]\nunit = 'a'\nready = 'NOTIFY' #! up to systemd")
}
