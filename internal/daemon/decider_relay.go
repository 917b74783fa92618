package daemon

import (
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/internal/sys/clock"
)

const (
	// maxRelayed bounds the queries that await a monitor's reply, and so what
	// can queue ahead of that monitor's reports.
	maxRelayed = 32
	relayWait  = readWait + time.Second
)

// relay holds a decider's open queries. Only the loop touches it.
type relay struct {
	last uint64
	open map[uint64]openQuery
}

// newRelay numbers the queries from the boot, so that a reply that was meant for an
// earlier run matches none of this one.
func newRelay(boot link.Boot) relay { return relay{last: uint64(boot), open: map[uint64]openQuery{}} }

type openQuery struct {
	host  apptree.HostName
	reply chan []byte
}

// logReply is a monitor's answer to an api.LogQuery.
type logReply struct {
	Piece *api.LogPiece `cbor:"1,keyasint,omitempty"`
	Error *api.Error    `cbor:"2,keyasint,omitempty"`
}

func (r logReply) response() api.Response { return api.Response{Log: r.Piece, Error: r.Error} }

// deliver takes a reply only from the host that was asked.
func (r *relay) deliver(reply decider.Reply) {
	if query, ok := r.open[reply.ID]; ok && query.host == reply.Host {
		query.reply <- reply.Data
		delete(r.open, reply.ID)
	}
}

// relayLog asks a host's monitor for output. It needs no quorum.
func (d *deciderShell) relayLog(query api.LogQuery) (response api.Response) {
	var id uint64
	reply := make(chan []byte, 1)
	if d.call(func() { id, response = d.openQuery(query, reply) }); response.Error != nil {
		return response
	}
	select {
	case data := <-reply:
		if answer, err := wire.Decode[logReply](data); err == nil && (answer.Piece != nil || answer.Error != nil) {
			return answer.response()
		}
		return failure(api.Refused, "the monitor of %s sent a malformed answer", query.Host)
	case <-time.After(relayWait):
	case <-d.ctx.Done():
	}
	d.call(func() { delete(d.relay.open, id) })
	return failure(api.Unreachable, "the monitor of %s did not answer in time", query.Host)
}

func (d *deciderShell) openQuery(query api.LogQuery, reply chan []byte) (id uint64, refusal api.Response) {
	r := &d.relay
	r.last++
	switch {
	case len(r.open) >= maxRelayed:
		return 0, failure(api.Unreachable, "decider %s is reading %d logs already; try again shortly", d.options.Host, maxRelayed)
	case !d.core.Ask(clock.Now(), query.Host, wire.Query{ID: r.last, Data: wire.Encode(query)}):
		return 0, failure(api.Unreachable, "the monitor of %s is not heard, and the output is kept there", query.Host)
	}
	r.open[r.last] = openQuery{query.Host, reply}
	return r.last, api.Response{}
}
