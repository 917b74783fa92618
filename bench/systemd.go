package main

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"coppice/internal/testing/testhost"
	"coppice/internal/testing/testsystemd"
)

// systemd runs a chain of units on one host, each of which requires the one before it.
func systemd(tuned bool) setup {
	return func(t *trial, count int) (s supervisor, err error) {
		tb := &trialTB{t: t}
		defer tb.catch(&err)
		h := testsystemd.Boot(tb, testhost.New(tb), hostName(0), t.bench.dir)
		work := strings.ReplaceAll(t.work(), t.bench.dir, testsystemd.Shared)
		for i := range count {
			h.WriteFile("/etc/systemd/system/"+processName(i)+".service", unitFile(work, i, tuned))
		}
		h.MustRun("systemctl", "daemon-reload")
		s.launch = func() (err error) {
			defer tb.catch(&err)
			h.MustRun("systemctl", "start", processName(count-1))
			return nil
		}
		if count > 1 {
			t.note("all members are on one host")
		}
		if !tuned {
			s.period = 250 * time.Millisecond // its timers fire together, on this grid
		}
		return s, nil
	}
}

func unitFile(work string, i int, tuned bool) string {
	text := "[Unit]\nStartLimitIntervalSec=0\n"
	if i > 0 {
		text += fmt.Sprintf("Requires=%s.service\nAfter=%[1]s.service\n", processName(i-1))
	}
	text += fmt.Sprintf("[Service]\nType=exec\nExecStart=%s %s\nRestart=always\n", work, processName(i))
	if tuned {
		text += "RestartSec=0\nStandardOutput=null\n"
	}
	return text
}

// trialTB stands in for the test that package testsystemd expects. A failure
// or a skip panics, and catch turns that into an error.
type trialTB struct {
	testing.TB
	t *trial
}

type fatal string

func (*trialTB) catch(err *error) {
	switch cause := recover().(type) {
	case nil:
	case fatal:
		*err = errors.New(string(cause))
	default:
		panic(cause)
	}
}

func (tb *trialTB) Cleanup(cleanup func()) {
	tb.t.atEnd(func() (err error) {
		defer tb.catch(&err)
		cleanup()
		return nil
	})
}

func (*trialTB) Helper()                              {}
func (*trialTB) Failed() bool                         { return false }
func (*trialTB) Fatal(args ...any)                    { panic(fatal(fmt.Sprint(args...))) }
func (*trialTB) Fatalf(format string, args ...any)    { panic(fatal(fmt.Sprintf(format, args...))) }
func (tb *trialTB) Error(args ...any)                 { tb.Fatal(args...) }
func (tb *trialTB) Errorf(format string, args ...any) { tb.Fatalf(format, args...) }
func (tb *trialTB) Skip(args ...any)                  { tb.Fatal(args...) }
func (tb *trialTB) Skipf(format string, args ...any)  { tb.Fatalf(format, args...) }
func (tb *trialTB) Logf(format string, args ...any)   { tb.t.note(format, args...) }
