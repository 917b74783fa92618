package workgroup

import (
	"context"
	"sync/atomic"
	"testing"
)

func TestCloseWaitsForWorkAndAdmitsNoMore(t *testing.T) {
	g := New(t.Context())
	var ended atomic.Int32
	if !g.Enter() {
		t.Fatal("an open group admits nothing")
	}
	go func() {
		defer g.Leave()
		<-g.Context().Done()
		ended.Add(1)
	}()
	g.Go(func() {
		<-g.Context().Done()
		ended.Add(1)
	})
	atLast := make(chan int32, 1)
	g.Close(func(context.Context) { atLast <- ended.Load() })
	if got := <-atLast; got != 2 || g.Enter() {
		t.Errorf("%d of 2 had ended, or more was admitted", got)
	}
}
