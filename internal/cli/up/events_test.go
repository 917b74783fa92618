package up

import (
	"sync/atomic"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/fakedaemon"
)

func TestTheLastEventsComeFromADeciderThatIsBehind(t *testing.T) {
	dir, end := t.TempDir(), uint64(3)
	var index atomic.Uint64 // it learns of one more entry with each status
	answer := func(request api.Request) (response api.Response) {
		if request.Op == api.OpStatus {
			response.Status = &api.Status{Quorum: true, Index: index.Add(1)}
		} else if request.After == 0 && index.Load() >= end {
			response.Events = []api.Event{{Seq: 1, Index: end, Time: time.Now()}}
		}
		return response
	}
	fakedaemon.Serve(t, statedir.FilesOf(dir, statedir.Decider, "h1"), answer)
	lines := make(chan Line, 1)
	screen := newScreen(func(line Line) { lines <- line })
	followEvents(dir, screen, &end).stop()
	if screen.close(); len(lines) != 1 {
		t.Error("the event of the last entry was not shown")
	}
}
