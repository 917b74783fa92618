// Package web serves the live page, the metrics and the health endpoint over HTTP.
//
// It changes nothing in the cluster, and asks for an overview only when a request
// needs one. However many requests come, one question to the deciders is under way
// at a time.
//
// `coppice up` calls Serve, and so do the daemons, which get it from package cli.
package web

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/net/netutil"

	"coppice/internal/core/api"
	"coppice/internal/observe/metrics"
)

//go:embed page
var page embed.FS

const (
	maxConnections = 64
	policy         = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)

// Serve answers on the listener until ctx ends, and closes it. look returns the
// cluster's overview, and may block.
func Serve(ctx context.Context, listener net.Listener, look func(context.Context) (*api.Overview, error)) error {
	address, _ := netip.ParseAddrPort(listener.Addr().String())
	server := &http.Server{
		Handler:     restrict(routes(&cache{ctx: ctx, look: look, maxAge: maxAge, patience: patience}), address.Addr().IsLoopback()),
		ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 10 * time.Second, MaxHeaderBytes: 64 << 10,
		ErrorLog: log.New(io.Discard, "", 0), // a client's mistakes do not belong in the daemon's log
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// restrict sets the security headers, and refuses every method but GET and HEAD. On
// loopback it also refuses a Host that is not local. Otherwise a web site could
// point its own DNS name at 127.0.0.1, and read the page through the operator's
// browser.
func restrict(next http.Handler, loopback bool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", policy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Referrer-Policy", "no-referrer")
		header.Set("Cache-Control", "no-store")
		switch {
		case loopback && !isLocal(r.Host):
			http.Error(w, "this address serves only the names localhost, 127.0.0.1 and [::1]; have a proxy send one as Host", http.StatusForbidden)
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			header.Set("Allow", "GET, HEAD")
			http.Error(w, "this page is read-only; give orders with the coppice command", http.StatusMethodNotAllowed)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// isLocal also accepts an empty Host, as a load balancer's HTTP/1.0 check sends. No
// browser sends that.
func isLocal(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	address, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return err == nil && address.IsLoopback() || host == "" || strings.EqualFold(strings.TrimSuffix(host, "."), "localhost")
}

func routes(c *cache) http.Handler {
	mux := http.NewServeMux()
	file := func(path, name, kind string) {
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", kind+"; charset=utf-8")
			http.ServeFileFS(w, r, page, "page/"+name)
		})
	}
	file("/{$}", "page.html", "text/html")
	file("/page.css", "page.css", "text/css")
	file("/icon.svg", "icon.svg", "image/svg+xml")
	for _, script := range []string{"page.js", "parts.js", "tree.js", "panels.js"} {
		file("/"+script, script, "text/javascript")
	}
	mux.HandleFunc("/overview.json", c.serveOverview)
	mux.HandleFunc("/healthz", c.serveHealth)
	mux.HandleFunc("/metrics", func(w http.ResponseWriter, r *http.Request) { metrics.Serve(w, r, c.get(r.Context()).overview) })
	return mux
}

func (c *cache) serveOverview(w http.ResponseWriter, r *http.Request) {
	answer := c.get(r.Context())
	if answer.err != nil {
		http.Error(w, answer.err.Error(), http.StatusServiceUnavailable)
		return
	}
	body, tag := answer.encoded()
	w.Header().Set("ETag", tag)
	if r.Header.Get("If-None-Match") == tag {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(body) // it fails only if the client has gone
}

// health is the body of /healthz. The HTTP status follows Quorum alone: it says
// whether Coppice can act, and a crashed application does not change that.
type health struct {
	Quorum   bool   `json:"quorum"`
	AsWanted bool   `json:"as_wanted"`
	Reason   string `json:"reason"`
}

func (c *cache) serveHealth(w http.ResponseWriter, r *http.Request) {
	var h health
	if answer := c.get(r.Context()); answer.err != nil {
		h.Reason = answer.err.Error()
	} else if status := answer.overview.Status; status.Quorum {
		h.Quorum, h.AsWanted = true, status.Fine()
	} else {
		h.Reason = strings.Join(status.Warnings, "; ")
	}
	w.Header().Set("Content-Type", "application/json")
	if !h.Quorum {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(h) // it fails only if the client has gone
}
