package daemon

import (
	"slices"
	"strings"
	"sync"

	"go.uber.org/zap"

	"coppice/internal/sys/plain"
	"coppice/internal/sys/wait"
)

// topic is what a trouble is about. Status shows troubles in this order, which
// puts those first that are likely to have caused the others.
type topic int

const (
	aboutDescriptors topic = iota
	aboutTasks
	aboutKeys
	aboutNames
	aboutFolder
	aboutLeftovers
	aboutFile
	aboutHost
	topics
)

// maxTrouble bounds each topic's text, which goes out in reports.
const maxTrouble = 600

// troubles gathers what is wrong with a daemon, for status to show. Any goroutine may use it.
type troubles struct {
	log *zap.Logger
	// changed wakes the loop.
	changed chan struct{}

	mu    sync.Mutex
	texts [topics]string
}

func newTroubles(log *zap.Logger) *troubles {
	return &troubles{log: log, changed: make(chan struct{}, 1)}
}

// set replaces the trouble of a topic; empty for none. Only a change is logged.
func (t *troubles) set(about topic, text string) {
	text = plain.Clip(plain.Line(text), maxTrouble)
	t.mu.Lock()
	defer t.mu.Unlock()
	switch former := t.texts[about]; text {
	case former:
		return
	case "":
		t.log.Info("a trouble is over", zap.String("trouble", former))
	default:
		t.log.Warn(text)
	}
	t.texts[about] = text
	wait.Nudge(t.changed)
}

func (t *troubles) String() string {
	t.mu.Lock()
	texts := t.texts
	t.mu.Unlock()
	return strings.Join(slices.DeleteFunc(texts[:], func(text string) bool { return text == "" }), "; also, ")
}
