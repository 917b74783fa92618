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

// ErrNothingAnswers is wrapped by every error which says that no daemon answers.
var ErrNothingAnswers = errors.New("nothing answers")

// NoAnswerError says that no daemon answers, and what to do about it.
type NoAnswerError struct {
	// Cause says where, and what went wrong there.
	Cause  string
	remedy string
	// Permanent says that waiting cannot help, as when the caller may not open the
	// sockets.
	Permanent bool
}

func (s *NoAnswerError) Error() string { return s.Cause + "; " + s.remedy }
func (s *NoAnswerError) Unwrap() error { return ErrNothingAnswers }

// noAnswer returns a NoAnswerError with the daemons' faults, or ctx's error if that
// has ended.
func (c *Client) noAnswer(ctx context.Context, faults ...error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	s := &NoAnswerError{Cause: fmt.Sprintf("%v %s", ErrNothingAnswers, c.where), remedy: c.remedy}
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
		s.Permanent, s.remedy = true, "run this as root or as the daemons' user, or give --config FILE --keys DIR"
	case all(syscall.ENOTDIR), all(syscall.ENAMETOOLONG):
		s.Permanent, s.remedy = true, "give the daemons' folder with --state DIR"
	}
	return s
}

// giveUpChosen closes the connection to the chosen daemon, which has failed with
// err.
func (c *Client) giveUpChosen(ctx context.Context, err error) error {
	defer c.Close()
	return c.noAnswer(ctx, fmt.Errorf("%s: %w", c.chosen.daemon, err))
}
