package logging

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
)

func TestFlushWritesEveryLineInOrder(t *testing.T) {
	var out bytes.Buffer
	log, flush := New("monitor-h1", &out, Text)
	var want strings.Builder
	for i := range 100 {
		log.Info(fmt.Sprint("line ", i))
		log.Debug("too fine")
		fmt.Fprintf(&want, "info monitor-h1 line %d\n", i)
	}
	flush()
	if got := regexp.MustCompile(`(?m)^\S+ `).ReplaceAllString(out.String(), ""); got != want.String() {
		t.Errorf("the log, without times, is\n%s", got)
	}
}

// gated blocks until open is closed.
type gated struct {
	open chan struct{}
	out  io.Writer
}

func (g gated) Write(line []byte) (int, error) {
	<-g.open
	return g.out.Write(line)
}

func TestBlockedLogDropsAndCounts(t *testing.T) {
	const lines = queuedLines + 500
	var out bytes.Buffer
	gate := gated{make(chan struct{}), &out}
	log, flush := New("guard", gate, Text)
	for range lines {
		log.Info("entry")
	}
	close(gate.open)
	flush()
	dropped := 0
	for _, match := range regexp.MustCompile(`(\d+) log lines were dropped`).FindAllStringSubmatch(out.String(), -1) {
		n, _ := strconv.Atoi(match[1])
		dropped += n
	}
	if written := strings.Count(out.String(), "entry"); dropped == 0 || written+dropped != lines {
		t.Errorf("%d lines were written and %d counted as dropped, of %d", written, dropped, lines)
	}
}

func TestFlushGivesUpOnABlockedLog(t *testing.T) {
	gate := gated{make(chan struct{}), io.Discard}
	defer close(gate.open)
	log, flush := New("guard", gate, Text)
	log.Info("entry")
	flush() // the test times out if this waits for the gate
}

func TestJSONLines(t *testing.T) {
	var out bytes.Buffer
	log, flush := New("decider-h1", &out, JSON)
	log.Warn("two\nlines", zap.Int("index", 7))
	flush()
	var line struct {
		Time                   time.Time
		Level, Daemon, Message string
		Index                  int
	}
	if err := json.Unmarshal(out.Bytes(), &line); err != nil || strings.Count(out.String(), "\n") != 1 ||
		line.Time.IsZero() || line.Level != "warn" || line.Daemon != "decider-h1" || line.Message != "two\nlines" || line.Index != 7 {
		t.Errorf("got %s, %v", &out, err)
	}
}
