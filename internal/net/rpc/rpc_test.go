package rpc

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"strings"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/transport"
)

const limit = 256

// serve returns a client's end, and how Serve ended.
func serve(t *testing.T, handle func(api.Request) api.Response) (net.Conn, <-chan error) {
	client, server := net.Pipe()
	t.Cleanup(func() { client.Close() })
	ended := make(chan error, 1)
	go func() {
		defer server.Close()
		ended <- Serve(server, limit, handle)
	}()
	return client, ended
}

func echo(request api.Request) api.Response { return api.Response{Index: request.After} }

func TestOneConnectionCarriesManyRequests(t *testing.T) {
	client, ended := serve(t, echo)
	for _, n := range []uint64{1, 2, 1 << 63} {
		if response, err := Call(t.Context(), client, api.Request{After: n}); err != nil || response.Index != n {
			t.Fatalf("got %+v, %v; want index %d", response, err, n)
		}
	}
	client.Close()
	// A pipe, unlike a socket, also refuses a new deadline once its peer is gone.
	if err := <-ended; errors.Is(err, ErrMalformed) || errors.Is(err, transport.ErrTooLarge) {
		t.Errorf("a client that hangs up is taken for a faulty one: %v", err)
	}
}

func TestBadRequestsNeverReachTheHandler(t *testing.T) {
	for text, want := range map[string]error{
		`{"name":"` + strings.Repeat("x", limit) + `"}`: transport.ErrTooLarge,
		`{"version":1,"after":"soon"}`:                  ErrMalformed,
		`status`:                                        ErrMalformed,
		``:                                              ErrMalformed,
	} {
		client, ended := serve(t, func(request api.Request) api.Response {
			t.Errorf("handled %+v", request)
			return api.Response{}
		})
		_ = transport.WriteFrame(client, []byte(text)) // the server may hang up halfway
		if err := <-ended; !errors.Is(err, want) {
			t.Errorf("%.20q: got %v, want %v", text, err, want)
		}
	}
}

func TestCallEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	client, _ := serve(t, func(api.Request) api.Response {
		cancel()
		<-t.Context().Done()
		return api.Response{}
	})
	if _, err := Call(ctx, client, api.Request{Name: apptree.Name("web")}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want the context's error", err)
	}
}

func TestLaterReleasesRequestsAreRefusedWhole(t *testing.T) {
	client, _ := serve(t, echo)
	for text, want := range map[string]string{
		`{"version":2,"after":"a new type"}`:                      "version 2 of the protocol, and this daemon version 1",
		`{"version":1,"after":7,"dry_run":true}`:                  "release does not have",
		`{"version":1,"after":7,"command":{"only_if_idle":true}}`: "release does not have",
	} {
		if err := transport.WriteFrame(client, []byte(text)); err != nil {
			t.Fatal(err)
		}
		var response versionedResponse
		data, err := transport.ReadFrame(client, responseLimit)
		if err := errors.Join(err, json.Unmarshal(data, &response)); err != nil {
			t.Fatal(err)
		}
		if response.Version != version || response.Index != 0 || response.Error == nil || !strings.Contains(response.Error.Message, want) {
			t.Errorf("%s: got %s, want %q in it", text, data, want)
		}
	}
	if response, err := Call(t.Context(), client, api.Request{After: 7}); err != nil || response.Index != 7 {
		t.Errorf("asking again in this version: %+v, %v", response, err)
	}
}
