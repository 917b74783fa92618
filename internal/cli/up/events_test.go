package up

import (
	"sync/atomic"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/net/rpc"
	"coppice/internal/sys/statedir"
)

func TestTheLastEventsComeFromADeciderThatIsBehind(t *testing.T) {
	dir, end := t.TempDir(), uint64(3)
	listener, err := statedir.Listen("unix", statedir.FilesOf(dir, statedir.Decider, "h1").Socket())
	must(t, err)
	defer listener.Close()
	var index atomic.Uint64 // it learns of one more entry with each status
	answer := func(request api.Request) (response api.Response) {
		if request.Op == api.OpStatus {
			response.Status = &api.Status{Quorum: true, Index: index.Add(1)}
		} else if request.After == 0 && index.Load() >= end {
			response.Events = []api.Event{{Seq: 1, Index: end, Time: time.Now()}}
		}
		return response
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				_ = rpc.Serve(conn, 1<<20, answer) // the client hangs up at any moment
			}()
		}
	}()
	lines := make(chan Line, 1)
	screen := newScreen(func(line Line) { lines <- line })
	followEvents(dir, screen, &end).stop()
	if screen.close(); len(lines) != 1 {
		t.Error("the event of the last entry was not shown")
	}
}
