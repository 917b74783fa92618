package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/monitor"
	"coppice/internal/core/wire"
	"coppice/internal/run/driver"
	"coppice/internal/sys/clock"
)

const (
	pieceSize = 64 << 10
	// maxReads bounds the reads under way, those that hang on a dead disk included.
	maxReads = 16
	readWait = 5 * time.Second
)

// answerQuery is called in the loop, and reads beside it.
func (m *monitorShell) answerQuery(asked monitor.Query) {
	if query, err := wire.Decode[orderQuery](asked.Data); err == nil && query.ProcessOrder != nil {
		m.answerOrder(asked, *query.ProcessOrder)
		return
	}
	def := m.core.Definition()
	m.helpers.Go(func() {
		response := failure(api.Refused, "the monitor of %s does not know this question; upgrade it", m.options.Host)
		if query, err := wire.Decode[api.LogQuery](asked.Data); err == nil {
			response = m.readLog(def, query)
		}
		data := wire.Encode(logReply{Piece: response.Log, Error: response.Error})
		m.call(func() { m.core.Reply(clock.Now(), asked.From, wire.Query{ID: asked.ID, Data: data}) })
	})
}

// serveLog answers a command on this host, with no decider if the log is here.
func (m *monitorShell) serveLog(request api.Request) api.Response {
	var def *apptree.Definition
	switch served := m.call(func() { def = m.core.Definition() }); {
	case served && request.Op == api.OpPlaces:
		return places(def, request.Name)
	case !served || request.Log == nil:
		return unknownOp(request)
	case request.Log.Host == m.options.Host:
		return m.readLog(def, *request.Log)
	}
	ctx, cancel := context.WithTimeout(m.ctx, relayWait+time.Second)
	defer cancel()
	best := failure(api.Unreachable, "no decider answers this host, so it cannot reach %s", request.Log.Host)
	for best = range m.askDeciders(ctx, request) {
		if best.Error == nil || best.Error.Failure != api.Unreachable {
			break
		}
		// The other deciders are unlikely to reach that host either, so give them only a
		// short time: one of them may be dead.
		defer time.AfterFunc(forwardWait, cancel).Stop()
	}
	return best
}

// readLog returns in time, even if the read does not.
func (m *monitorShell) readLog(def *apptree.Definition, query api.LogQuery) api.Response {
	spec := def.Processes[query.Name]
	if spec == nil {
		return failure(api.Unreachable, "the definition that the monitor of %s has lacks the process %q", m.options.Host, query.Name)
	}
	select {
	case m.reads <- struct{}{}:
	default:
		return failure(api.Unreachable, "the monitor of %s is reading %d logs already; try again shortly", m.options.Host, maxReads)
	}
	ctx, cancel := context.WithTimeout(m.ctx, readWait)
	defer cancel()
	done := make(chan api.Response, 1)
	go func() {
		defer func() { <-m.reads }()
		if piece, err := m.readPiece(ctx, spec, query); err != nil {
			done <- failure(api.Refused, "host %s: %v", m.options.Host, err)
		} else {
			done <- api.Response{Log: &piece}
		}
	}()
	select {
	case response := <-done:
		return response
	case <-ctx.Done():
		return failure(api.Unreachable, "host %s cannot read the log of %s in time", m.options.Host, query.Name)
	}
}

func (m *monitorShell) readPiece(ctx context.Context, spec *apptree.Process, query api.LogQuery) (api.LogPiece, error) {
	request := driver.LogRequest{TailLines: query.Lines, Limit: pieceSize}
	if err := json.Unmarshal([]byte(cmp.Or(query.Cursor, "{}")), &request.From); err != nil {
		return api.LogPiece{}, err
	}
	piece, err := m.runner.ReadLog(ctx, spec, request)
	if err != nil {
		return api.LogPiece{}, err
	}
	next, err := json.Marshal(piece.Next)
	return api.LogPiece{Data: piece.Data, More: piece.More, Cursor: string(next)}, err
}
