package writebatch

import (
	"errors"
	"reflect"
	"testing"
	"time"
)

func TestLazyChangeIsWrittenWithAnUrgentOne(t *testing.T) {
	var b Batcher
	b.Put(0, "lazy", []byte("1"))
	if write := b.Next(lazyDelay - 1); write != nil {
		t.Fatalf("wrote %q though nothing waits for it", write)
	}
	b.Put(1, "urgent", nil)
	mark := b.Sync()
	if write, want := b.Next(1), (Changes{"lazy": []byte("1"), "urgent": nil}); !reflect.DeepEqual(write, want) {
		t.Fatalf("wrote %q, want %q", write, want)
	}
	b.Put(2, "later", []byte("2"))
	later := b.Sync()
	if b.Durable(mark) || b.Next(time.Hour) != nil {
		t.Fatal("a write under way counts as durable, or has another beside it")
	}
	if b.Done(3, nil); !b.Durable(mark) || b.Durable(later) || b.Clean() {
		t.Fatal("the write made more or less durable than it held")
	}
}

func TestFailedWriteIsRepeatedUnderNewerChanges(t *testing.T) {
	var b Batcher
	b.Put(0, "kept", []byte("old"))
	b.Put(0, "changed", []byte("old"))
	mark := b.Sync()
	b.Next(0)
	b.Put(0, "changed", []byte("new"))
	if b.Done(0, errors.New("full")); b.Durable(mark) || b.Err() == nil || b.Next(retryDelay-1) != nil {
		t.Fatal("a failed write counts as durable, or is repeated without a pause")
	}
	if write, want := b.Next(retryDelay), (Changes{"kept": []byte("old"), "changed": []byte("new")}); !reflect.DeepEqual(write, want) {
		t.Fatalf("wrote %q, want %q", write, want)
	}
	if b.Done(retryDelay, nil); !b.Clean() || b.Err() != nil {
		t.Fatal("the batcher has not recovered")
	}
}
