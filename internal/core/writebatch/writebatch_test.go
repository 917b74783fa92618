package writebatch

import (
	"errors"
	"reflect"
	"testing"
	"time"
)

func TestLazyChangeRidesWithAnUrgentOne(t *testing.T) {
	var j Journal
	j.Put(0, "lazy", []byte("1"))
	if write := j.Next(lazyDelay - 1); write != nil {
		t.Fatalf("wrote %q though nothing waits for it", write)
	}
	j.Put(1, "urgent", nil)
	mark := j.Sync()
	if write, want := j.Next(1), (Changes{"lazy": []byte("1"), "urgent": nil}); !reflect.DeepEqual(write, want) {
		t.Fatalf("wrote %q, want %q", write, want)
	}
	j.Put(2, "later", []byte("2"))
	later := j.Sync()
	if j.Durable(mark) || j.Next(time.Hour) != nil {
		t.Fatal("a write under way counts as durable, or has another beside it")
	}
	if j.Done(3, nil); !j.Durable(mark) || j.Durable(later) || j.Clean() {
		t.Fatal("the write made more or less durable than it held")
	}
}

func TestFailedWriteIsRepeatedUnderNewerChanges(t *testing.T) {
	var j Journal
	j.Put(0, "kept", []byte("old"))
	j.Put(0, "changed", []byte("old"))
	mark := j.Sync()
	j.Next(0)
	j.Put(0, "changed", []byte("new"))
	if j.Done(0, errors.New("full")); j.Durable(mark) || j.Err() == nil || j.Next(retryDelay-1) != nil {
		t.Fatal("a failed write counts as durable, or is repeated without a pause")
	}
	if write, want := j.Next(retryDelay), (Changes{"kept": []byte("old"), "changed": []byte("new")}); !reflect.DeepEqual(write, want) {
		t.Fatalf("wrote %q, want %q", write, want)
	}
	if j.Done(retryDelay, nil); !j.Clean() || j.Err() != nil {
		t.Fatal("the journal has not recovered")
	}
}
