package launch

import (
	"strings"

	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/run/gate"
	"coppice/internal/run/output"
	"coppice/internal/sys/shortage"
)

// LackBehindGate returns the shortage that has ended a gate since the tally was taken,
// or "". A gate is a Go program, and so exits with code 2 if it gets no thread or no memory.
func LackBehindGate(exit detector.Exit, stream *output.Stream, before shortage.Tally) shortage.Lack {
	lack := lackBehindExit(exit, stream, before)
	if lack != "" || exit.Code != 2 && exit.Signal != unix.SIGABRT {
		return lack
	}
	if strings.Contains(endsOf(stream), "memory") {
		return shortage.Memory
	}
	return shortage.Tasks
}

// LackAtExec returns the shortage that a gate has named when its exec failed, or "".
// A job that has `limits` may have caused that itself, so its host is never blamed.
func LackAtExec(plan gate.Plan, err error) shortage.Lack {
	if len(plan.Limits) > 0 {
		return ""
	}
	return shortage.Quoted(err.Error())
}

// lackBehindExit returns the shortage that a failed program has met since the tally was taken, or "".
func lackBehindExit(exit detector.Exit, stream *output.Stream, before shortage.Tally) shortage.Lack {
	switch now := shortage.Count(); {
	case now.RefusedForksSince(before):
		return shortage.Tasks
	case exit.Signal == unix.SIGKILL && now.OOMKillsSince(before):
		return shortage.Memory
	}
	return LackInOutput(stream)
}

// LackInOutput returns the shortage that a program has complained of, or "". The stream may be nil.
func LackInOutput(stream *output.Stream) shortage.Lack { return shortage.InOutput(endsOf(stream)) }

// endsOf returns the head and the tail of a stream. A runtime that dies gives its
// reason first, and then a dump that is longer than the tail.
func endsOf(stream *output.Stream) string {
	if stream == nil {
		return ""
	}
	tail, _ := stream.Tail()
	return stream.Head() + "\n" + tail
}
