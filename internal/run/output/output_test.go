package output

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"go.uber.org/zap"

	"coppice/internal/testing/await"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newLog(t *testing.T) *Log {
	return NewLogs(zap.NewNop()).At(Target{Path: filepath.Join(t.TempDir(), "logs", "app.log"), MaxSize: 10 << 20, Files: 4})
}

// settled returns the log file once its writer is idle.
func settled(t *testing.T, log *Log) []byte {
	t.Helper()
	awaitIdle(t, log)
	data, err := os.ReadFile(log.target.Load().Path)
	must(t, err)
	return data
}

func awaitIdle(t *testing.T, log *Log) {
	t.Helper()
	await.Until(t, "the writer has finished", func() bool {
		log.mu.Lock()
		defer log.mu.Unlock()
		return !log.writing
	})
}

func pump(t *testing.T, log *Log, data []byte) (tail string, cut bool) {
	stream, end, err := Create(filepath.Join(t.TempDir(), "fifo"), log)
	must(t, err)
	defer stream.Close()
	defer end.Close()
	_, err = end.Write(data)
	must(t, err)
	return stream.Tail()
}

func TestBurstArrivesWholeAndInOrder(t *testing.T) {
	var data []byte
	for i := 0; len(data) < 2<<20; i++ {
		data = fmt.Appendln(data, i)
	}
	log := newLog(t)
	if tail, cut := pump(t, log, data); !cut || tail != string(data[len(data)-tailSize:]) {
		t.Errorf("the tail is %q (cut: %t)", tail, cut)
	}
	if got := settled(t, log); !bytes.Equal(got, data) {
		t.Errorf("the log has %d bytes of %d", len(got), len(data))
	}
}

func TestRotationKeepsThreeOldFiles(t *testing.T) {
	log := newLog(t)
	log.target.Load().MaxSize = 4
	for _, piece := range strings.Fields("aa aa bb bb cc cc dd dd ee") {
		log.add([]byte(piece))
		settled(t, log)
	}
	for suffix, want := range map[string]string{"": "ee", ".1": "dddd", ".2": "cccc", ".3": "bbbb", ".4": ""} {
		if got, _ := os.ReadFile(log.target.Load().Path + suffix); string(got) != want {
			t.Errorf("app.log%s holds %q, want %q", suffix, got, want)
		}
	}
}

func TestHungDiskDropsOutputAndSaysSo(t *testing.T) {
	log := newLog(t)
	for range writers {
		log.set.slots <- struct{}{}
	}
	data := bytes.Repeat([]byte("#"), 8<<20)
	pump(t, log, data)
	<-log.set.slots
	got := settled(t, log)
	kept := bytes.Count(got, []byte("#"))
	if kept > maxBacklog || !bytes.Contains(got, fmt.Appendf(nil, "dropped %d bytes", len(data)-kept)) {
		t.Errorf("kept %d bytes, and ends with %q", kept, got[kept:])
	}
}

func TestFailedWriteDropsOutputAndSaysSo(t *testing.T) {
	log := newLog(t)
	must(t, os.Mkdir(filepath.Dir(log.target.Load().Path), 0o700))
	must(t, os.Mkdir(log.target.Load().Path, 0o700))
	log.add([]byte("lost\n"))
	awaitIdle(t, log)
	must(t, os.Remove(log.target.Load().Path))
	log.add([]byte("kept\n"))
	if got := string(settled(t, log)); !strings.Contains(got, "dropped 5 bytes") || !strings.HasSuffix(got, "\nkept\n") {
		t.Errorf("got %q", got)
	}
}

func TestOutputAfterASilenceArrives(t *testing.T) {
	log := newLog(t)
	stream, end, err := Capture(log)
	must(t, err)
	defer end.Close()
	defer stream.Close()
	for _, want := range []string{"x", "xx"} {
		await.Until(t, "the stream has given up its goroutine", func() bool {
			stacks := make([]byte, 1<<20)
			return !bytes.Contains(stacks[:runtime.Stack(stacks, true)], []byte("(*Stream).follow"))
		})
		_, err := end.WriteString("x")
		must(t, err)
		await.Until(t, "the log holds "+want, func() bool {
			got, _ := os.ReadFile(log.target.Load().Path)
			return string(got) == want
		})
	}
}
