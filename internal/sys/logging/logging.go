// Package logging makes the logger of a daemon.
//
// Logging never blocks, so a hung disk or an unread pipe cannot delay a heartbeat.
// Lines wait in a bounded queue, and when that is full they are dropped and counted.
// Each daemon calls New once, at its start.
package logging

import (
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

const (
	queuedLines = 4096
	closeWait   = time.Second
)

// Format is how a log's lines are written.
type Format uint8

// The formats.
const (
	Text Format = iota
	JSON
)

// New returns a logger that writes to out, and a function that flushes and ends
// it. While out blocks, lines are dropped and counted.
func New(name string, out io.Writer, format Format) (*zap.Logger, func()) {
	// Go reads the time zone from the disk at its first use. Do that now, so that no line waits for it.
	_, _ = time.Now().Zone()
	config := zap.NewProductionEncoderConfig()
	config.TimeKey, config.NameKey, config.MessageKey, config.ConsoleSeparator = "time", "daemon", "message", " "
	config.EncodeTime, config.EncodeDuration = zapcore.ISO8601TimeEncoder, zapcore.StringDurationEncoder
	encoder := zapcore.NewConsoleEncoder(config)
	if format == JSON {
		config.EncodeTime = zapcore.RFC3339NanoTimeEncoder
		encoder = zapcore.NewJSONEncoder(config)
	}
	to := func(out io.Writer) *zap.Logger {
		return zap.New(zapcore.NewCore(encoder, zapcore.AddSync(out), zap.InfoLevel), zap.ErrorOutput(zapcore.AddSync(io.Discard))).Named(name)
	}
	w := &writer{lines: make(chan []byte, queuedLines), stop: make(chan struct{}), done: make(chan struct{})}
	go w.drain(out, to(out))
	return to(w), w.close
}

type writer struct {
	lines      chan []byte
	dropped    atomic.Int64
	stop, done chan struct{}
}

func (w *writer) Write(line []byte) (int, error) {
	select {
	case w.lines <- slices.Clone(line):
	default:
		w.dropped.Add(1)
	}
	return len(line), nil
}

func (w *writer) drain(out io.Writer, direct *zap.Logger) {
	defer close(w.done)
	// There is nowhere to report a failure to log.
	write := func(line []byte) {
		if n := w.dropped.Swap(0); n > 0 {
			direct.Warn(fmt.Sprintf("%d log lines were dropped while the log was blocked", n))
		}
		_, _ = out.Write(line)
	}
	for {
		select {
		case line := <-w.lines:
			write(line)
		case <-w.stop:
			for range len(w.lines) {
				write(<-w.lines)
			}
			return
		}
	}
}

func (w *writer) close() {
	close(w.stop)
	select {
	case <-w.done:
	case <-time.After(closeWait):
	}
}
