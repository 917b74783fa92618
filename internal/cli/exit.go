package cli

import (
	"errors"
	"fmt"
	"strings"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/plain"
)

const (
	exitFine           = 0
	exitFailed         = 1
	exitUsage          = 2
	exitNothingAnswers = 3
)

// The failures that arise in the command, beside those of package api.
const (
	failed         api.Failure = "failed"
	badUsage       api.Failure = "usage"
	badDefinition  api.Failure = "definition"
	nothingAnswers api.Failure = "nothing-answers"
	timedOut       api.Failure = "timeout"
	blocked        api.Failure = "blocked"
)

// usageError is a fault in the arguments, or in a file that they name.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// exitCode is the error of a command that has printed everything already, and only
// needs to exit with this code.
type exitCode int

func (e exitCode) Error() string { return fmt.Sprintf("exit code %d", int(e)) }

func failure(kind api.Failure, format string, args ...any) *api.Error {
	return &api.Error{Failure: kind, Message: fmt.Sprintf(format, args...)}
}

// errorReport is an error under --json.
type errorReport struct {
	Error  *api.Error `json:"error"`
	Faults []fault    `json:"faults,omitempty"`
}

type fault struct {
	File    string `json:"file"`
	Line    int    `json:"line"`
	Message string `json:"message"`
}

// report prints a command's error, and returns its exit code.
func (c *console) report(err error) int {
	var code exitCode
	if err == nil || errors.As(err, &code) {
		return int(code)
	}
	kind, exit := classify(err)
	report := errorReport{Error: &api.Error{Failure: kind, Message: err.Error()}}
	text := "coppice: " + plain.Line(err.Error()) + "\n"
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		report.Error.Vetoed = refusal.Vetoed
	}
	var faults apptree.Errors
	if errors.As(err, &faults) {
		var lines strings.Builder
		for _, f := range faults {
			report.Faults = append(report.Faults, fault{f.File, f.Line, f.Message})
			lines.WriteString(plain.Line(f.Error()) + "\n")
		}
		text = lines.String()
	}
	if !c.json || c.print(report, "") != nil {
		fmt.Fprint(c.errOut, text)
	}
	return exit
}

func classify(err error) (api.Failure, int) {
	var refusal *api.Error
	switch {
	case errors.As(err, &apptree.Errors{}):
		return badDefinition, exitUsage
	case errors.As(err, &usageError{}):
		return badUsage, exitUsage
	case errors.Is(err, client.ErrNothingAnswers):
		return nothingAnswers, exitNothingAnswers
	case !errors.As(err, &refusal):
		return failed, exitFailed
	case refusal.Failure == api.NoSuchName:
		return refusal.Failure, exitUsage
	}
	return refusal.Failure, exitFailed
}

func oneLine(err error) string { return strings.Join(strings.Fields(err.Error()), " ") }
