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

// logReply is a monitor's answer to an api.LogQuery or an orderQuery.
type logReply struct {
	Piece    *api.LogPiece  `cbor:"1,keyasint,omitempty"`
	Error    *api.Error     `cbor:"2,keyasint,omitempty"`
	Delivery *api.Delivered `cbor:"3,keyasint,omitempty"`
}

func (r logReply) response() api.Response {
	return api.Response{Log: r.Piece, Error: r.Error, Delivery: r.Delivery}
}

// deliver takes a reply only from the host that was asked.
func (r *relay) deliver(reply decider.Reply) {
	if query, ok := r.open[reply.ID]; ok && query.host == reply.Host {
		query.reply <- reply.Data
		delete(r.open, reply.ID)
	}
}

// relayLog asks a host's monitor for output. It needs no quorum.
func (d *deciderShell) relayLog(query api.LogQuery) api.Response {
	return d.askMonitor(query.Host, wire.Encode(query), d.core.Ask, "the output is kept there")
}

// askMonitor sends a question by one of the core's means, and waits for the answer.
// whyThere ends the error of a monitor that is not heard.
func (d *deciderShell) askMonitor(host apptree.HostName, question []byte, ask func(time.Duration, apptree.HostName, wire.Query) bool, whyThere string) api.Response {
	r, reply := &d.relay, make(chan []byte, 1)
	var id uint64
	var refusal api.Response
	d.call(func() {
		r.last++
		switch id = r.last; {
		case len(r.open) >= maxRelayed:
			refusal = failure(api.Unreachable, "decider %s awaits %d answers of monitors already; try again shortly", d.options.Host, maxRelayed)
		case !ask(clock.Now(), host, wire.Query{ID: id, Data: question}):
			refusal = failure(api.Unreachable, "the monitor of %s is not heard, and %s", host, whyThere)
		default:
			r.open[id] = openQuery{host, reply}
		}
	})
	if refusal.Error != nil {
		return refusal
	}
	select {
	case data := <-reply:
		if answer, err := wire.Decode[logReply](data); err == nil && answer != (logReply{}) {
			return answer.response()
		}
		return failure(api.Refused, "the monitor of %s sent a malformed answer", host)
	case <-time.After(relayWait):
	case <-d.ctx.Done():
	}
	d.call(func() { delete(r.open, id) })
	return failure(api.Unreachable, "the monitor of %s did not answer in time", host)
}
