package cli

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/sys/statedir"
)

// nonEmpty is a string flag that refuses an empty value, which is usually a shell
// variable that was not set.
type nonEmpty string

func (n *nonEmpty) Type() string   { return "string" }
func (n *nonEmpty) String() string { return string(*n) }

func (n *nonEmpty) Set(value string) error {
	if value == "" {
		return errors.New("it is empty; give a value, or leave the flag out")
	}
	*n = nonEmpty(value)
	return nil
}

func textFlag(cmd *cobra.Command, name, value, usage string) *string {
	cmd.Flags().Var((*nonEmpty)(&value), name, usage)
	return &value
}

func stateFlag(cmd *cobra.Command) *string {
	return textFlag(cmd, "state", statedir.DefaultOrScratch(), "the state `DIR` on this machine; COPPICE_STATE sets the default")
}

func requestIDFlag(cmd *cobra.Command) *string {
	return textFlag(cmd, "request-id", "", "a repeat of this request with the same `ID` does not act again (default: a random one)")
}

// timeout is the flag --timeout.
type timeout struct {
	after time.Duration
	set   bool
	// mayBeZero allows a timeout of zero, for a command that can do its job with one
	// request.
	mayBeZero bool
}

func timeoutFlag(cmd *cobra.Command) *timeout {
	t := new(timeout)
	cmd.Flags().Var(t, "timeout", "give up after this `DURATION`, such as 30s (default: no limit)")
	return t
}

func (t *timeout) Type() string { return "duration" }

func (t *timeout) String() string {
	if !t.set {
		return ""
	}
	return t.after.String()
}

func (t *timeout) Set(value string) (err error) {
	if strings.EqualFold(strings.TrimSpace(value), "infinity") {
		t.after, t.set = 0, false
		return nil
	}
	t.after, err = apptree.ParseDuration(value)
	switch t.set = true; {
	case err != nil:
		return err
	case t.after < 0:
		return errors.New("it is negative; write a duration such as 30s or 5min")
	case t.after == 0 && !t.mayBeZero:
		return errors.New("that leaves no time; for no limit, leave the flag out")
	}
	return nil
}

func (t *timeout) limit(ctx context.Context) (context.Context, context.CancelFunc) {
	return t.atLeast(ctx, 0)
}

func (t *timeout) atLeast(ctx context.Context, least time.Duration) (context.Context, context.CancelFunc) {
	if !t.set {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, max(t.after, least))
}
