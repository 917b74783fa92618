package transport

import (
	"bytes"
	"errors"
	"io"
	"runtime"
	"testing"
	"testing/iotest"
)

func TestFramesRoundTrip(t *testing.T) {
	var wire bytes.Buffer
	frames := [][]byte{{}, []byte("a"), bytes.Repeat([]byte("0123456"), firstChunk)}
	for _, frame := range frames {
		must(t, WriteFrame(&wire, frame))
	}
	for _, want := range frames {
		if got, err := ReadFrame(iotest.HalfReader(&wire), len(want)); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("got %d bytes, want %d: %v", len(got), len(want), err)
		}
	}
	if _, err := ReadFrame(&wire, 1); !errors.Is(err, io.EOF) {
		t.Fatalf("at the end: %v", err)
	}
}

func TestBadFramesCostLittleMemory(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for wire, want := range map[string]error{
		"\xff\xff\xff\xff":  ErrTooLarge,
		"\x40\x00\x00\x01":  ErrTooLarge,
		"\x40\x00\x00\x00":  io.ErrUnexpectedEOF,
		"\x40\x00\x00\x00a": io.ErrUnexpectedEOF,
		"\x00":              io.ErrUnexpectedEOF,
	} {
		if _, err := ReadFrame(bytes.NewBufferString(wire), 1<<30); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", wire, err, want)
		}
	}
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > 16<<20 {
		t.Errorf("allocated %d bytes", used)
	}
}
