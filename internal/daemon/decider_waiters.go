package daemon

import (
	"coppice/internal/core/api"
	"coppice/recovery"
)

// commandWaiters holds the clients that wait for each command's answer. A client
// that retries gives the same ID, so there may be several. Only the loop touches it.
type commandWaiters map[recovery.CommandID][]chan api.Response

// add returns a channel on which answer never blocks.
func (w commandWaiters) add(id recovery.CommandID) <-chan api.Response {
	client := make(chan api.Response, 1)
	w[id] = append(w[id], client)
	return client
}

func (w commandWaiters) answer(id recovery.CommandID, response api.Response) {
	for _, client := range w[id] {
		client <- response
	}
	delete(w, id)
}

// indexWatch wakes the clients that wait for the log to grow. Only the loop touches it.
type indexWatch struct {
	index uint64
	next  chan struct{}
}

// changed returns a channel that is closed when the index next changes.
func (w *indexWatch) changed() <-chan struct{} {
	if w.next == nil {
		w.next = make(chan struct{})
	}
	return w.next
}

func (w *indexWatch) set(index uint64) {
	if index != w.index && w.next != nil {
		close(w.next)
		w.next = nil
	}
	w.index = index
}
