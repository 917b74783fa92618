package client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"
)

// ErrNothingAnswers is wrapped by the error that says so.
var ErrNothingAnswers = errors.New("nothing answers")

// Silence says that nothing answers.
type Silence struct {
	// Cause says where, and what went wrong there.
	Cause  string
	remedy string
	// Lasting says that no daemon could answer there, however long one waits.
	Lasting bool
}

func (s *Silence) Error() string { return s.Cause + "; " + s.remedy }
func (s *Silence) Unwrap() error { return ErrNothingAnswers }

// silence says that nothing answers, unless the caller has stopped listening.
func (c *Client) silence(ctx context.Context, faults ...error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	s := &Silence{Cause: fmt.Sprintf("%v %s", ErrNothingAnswers, c.where), remedy: c.remedy}
	var details []string
	for _, fault := range faults {
		details = append(details, fault.Error())
	}
	if slices.Sort(details); len(details) > 0 {
		s.Cause += " (" + strings.Join(details, "; ") + ")"
	}
	all := func(kind error) bool {
		return c.local && len(faults) > 0 && !slices.ContainsFunc(faults, func(fault error) bool { return !errors.Is(fault, kind) })
	}
	switch {
	case all(fs.ErrPermission):
		s.Lasting, s.remedy = true, "run this as root or as the daemons' user, or give --config FILE --keys DIR"
	case all(syscall.ENOTDIR), all(syscall.ENAMETOOLONG):
		s.Lasting, s.remedy = true, "give the daemons' folder with --state DIR"
	}
	return s
}

// lost gives up the chosen daemon, which has failed to answer.
func (c *Client) lost(ctx context.Context, err error) error {
	defer c.Close()
	return c.silence(ctx, fmt.Errorf("%s: %w", c.chosen.daemon, err))
}
