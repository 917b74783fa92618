// Package always checks the promises that hold in every test of the real programs,
// whatever faults the test causes: each state has a reason, and no daemon panics.
// The third, that a process never has two copies, is apptrace's CheckSingleCopy.
//
// Packages testmachine and testcluster make these checks on behalf of each test.
package always

import (
	"errors"
	"fmt"
	"regexp"

	"coppice/aggregate"
	"coppice/internal/core/api"
)

// HasReasons checks that a status gives a reason for every state but up.
func HasReasons(s *api.Status) error {
	var errs []error
	check := func(kind string, name string, state aggregate.State, reason string) {
		if state != aggregate.Up && reason == "" {
			errs = append(errs, fmt.Errorf("%s gives no reason why %s %s is %s", s.From, kind, name, state))
		}
	}
	for _, a := range s.Apps {
		check("application", string(a.Name), a.State, a.Reason)
	}
	for _, p := range s.Processes {
		check("process", string(p.Name), p.State, p.Reason)
	}
	for _, h := range s.Hosts {
		check("host", string(h.Name), h.State, h.Reason)
	}
	for _, d := range s.Deciders {
		check("decider", string(d.Name), d.State, d.Reason)
	}
	return errors.Join(errs...)
}

var panicReport = regexp.MustCompile(`(?m)^(panic|fatal error|SIG[A-Z]+): (.*\n){1,20}`)

// NoPanic checks that a log holds no crash report of the Go runtime.
func NoPanic(name, log string) error {
	if report := panicReport.FindString(log); report != "" {
		return fmt.Errorf("the log of %s shows a crash:\n%s", name, report)
	}
	return nil
}
