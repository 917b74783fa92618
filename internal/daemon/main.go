package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/pflag"
	"go.uber.org/zap"

	"coppice/internal/run/launch"
	"coppice/internal/sys/logging"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/version"
)

// Exit codes of the daemons.
const (
	exitFailed = 1
	exitUsage  = 2
	// ExitForcedShutdown asks for a restart; it is EX_TEMPFAIL.
	ExitForcedShutdown = 75
)

// usageError is a fault in the flags or the definition, which no restart mends.
type usageError struct{ error }

// Main runs a monitor or a decider with these arguments, and returns its exit code.
// Only a decider needs a page.
func Main(kind statedir.Daemon, args []string, page Page) int {
	options, err := parseFlags(kind, args)
	options.Page = page
	switch {
	case errors.Is(err, pflag.ErrHelp):
		return 0
	case errors.Is(err, errVersion):
		fmt.Println(version.This())
		return 0
	case err != nil:
		fmt.Fprintln(os.Stderr, err)
		return exitUsage
	}
	serve, processors := RunMonitor, launch.MaxForks+1
	if kind == statedir.Decider {
		serve, processors = RunDecider, fewProcessors
	}
	useProcessors(processors)
	format := logging.Text
	if options.JSON {
		format = logging.JSON
	}
	return run(fmt.Sprintf("%s-%s", kind, options.Host), format, func(ctx context.Context, log *zap.Logger) error { return serve(ctx, options, log) })
}
