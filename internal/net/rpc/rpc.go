// Package rpc carries package api's requests and responses over a connection, as one
// JSON frame each.
//
// A daemon acts only on a request that it understands whole: one with another
// version or an unknown field is refused. In a response, unknown fields are skipped.
//
// The daemons call Serve. Package client calls Call, as do daemons that ask one
// another.
package rpc

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/net/transport"
)

const (
	responseLimit = 128 << 20
	// idleLimit ends the connection of a client that has stopped asking or reading,
	// which frees its slot for another.
	idleLimit = time.Minute
)

// version is that of the requests and responses. The local socket has no
// handshake, so each frame carries it.
const version = 1

// ErrMalformed marks a frame that is not what the protocol has in that place.
var ErrMalformed = errors.New("malformed message")

type versionedRequest struct {
	Version int `json:"version"`
	api.Request
}

// A versionedResponse names the newest version that its daemon speaks, so that a
// newer command which is refused can ask again in that version.
type versionedResponse struct {
	Version int `json:"version"`
	api.Response
}

// Call sends one request and waits for its response, until ctx ends. After an
// error the connection is of no further use.
func Call(ctx context.Context, conn net.Conn, request api.Request) (api.Response, error) {
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	var response versionedResponse
	var data []byte
	err := write(conn, versionedRequest{version, request})
	if err == nil {
		data, err = transport.ReadFrame(conn, responseLimit)
	}
	if err != nil {
		return api.Response{}, cmp.Or(ctx.Err(), err)
	}
	if err := json.Unmarshal(data, &response); err != nil {
		return api.Response{}, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return response.Response, nil
}

// Serve answers requests of at most limit bytes until the client hangs up.
func Serve(conn net.Conn, limit int, handle func(api.Request) api.Response) error {
	for {
		if err := conn.SetDeadline(time.Now().Add(idleLimit)); err != nil {
			return err
		}
		data, err := transport.ReadFrame(conn, limit)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		response, err := answer(data, handle)
		if err != nil {
			return fmt.Errorf("%w: %w", ErrMalformed, err)
		}
		if err := conn.SetDeadline(time.Now().Add(idleLimit)); err != nil {
			return err
		}
		if err := write(conn, versionedResponse{version, response}); err != nil {
			return err
		}
	}
}

// answer refuses a request that it understands only in part. An unknown field may be
// a restriction, and to ignore it would do what the operator has ruled out.
func answer(data []byte, handle func(api.Request) api.Response) (api.Response, error) {
	var head struct{ Version int }
	if err := json.Unmarshal(data, &head); err != nil {
		return api.Response{}, err
	}
	if head.Version != version {
		return tooOld(fmt.Sprintf("the command speaks version %d of the protocol, and this daemon version %d", head.Version, version)), nil
	}
	var request versionedRequest
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&request); err == nil {
		return handle(request.Request), nil
	} else if json.Unmarshal(data, &request) != nil { // the fault is not only an unknown field
		return api.Response{}, err
	}
	return tooOld("the command asks for something that this daemon's release does not have"), nil
}

func tooOld(cause string) api.Response {
	return api.Response{Error: &api.Error{
		Failure: api.Refused, Message: cause + ", so nothing was done; upgrade and restart the daemon, or use the `coppice` of its release",
	}}
}

func write[T versionedRequest | versionedResponse](conn net.Conn, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return transport.WriteFrame(conn, data)
}
