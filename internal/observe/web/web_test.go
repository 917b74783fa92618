package web

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
)

type source func(context.Context) (*api.Overview, error)

func site(t *testing.T, look source, patience time.Duration) http.Handler {
	return restrict(routes(&cache{ctx: t.Context(), look: look, maxAge: time.Hour, patience: patience}), true)
}

func ask(site http.Handler, request *http.Request) *httptest.ResponseRecorder {
	response := httptest.NewRecorder()
	site.ServeHTTP(response, request)
	return response
}

func get(site http.Handler, path string) *httptest.ResponseRecorder {
	return ask(site, httptest.NewRequest(http.MethodGet, "http://localhost"+path, nil))
}

func healthyCluster(context.Context) (*api.Overview, error) {
	status := api.NewStatus()
	status.Quorum, status.Cluster = true, "a\"} 1\nforged 1"
	status.Processes = []api.Process{{Node: api.Node{Name: "db", State: aggregate.Crashed}, Host: "h1", Restarts: 4}}
	return &api.Overview{Status: status}, nil
}

func TestOnlyLocalReadsAreServed(t *testing.T) {
	handler := site(t, healthyCluster, time.Minute)
	for line, want := range map[string]int{
		"GET http://localhost:7480/":                  200,
		"HEAD http://127.0.0.1/healthz":               200,
		"GET http://[::1]:7480/page.js":               200,
		"GET http://[::1]/metrics":                    200,
		"GET http://localhost/page/":                  404,
		"GET http://example.com/overview.json":        403,
		"GET http://localhost.example.com:7480/":      403,
		"GET http://127.0.0.1.example.com/metrics":    403,
		"POST http://localhost/overview.json":         405,
		"OPTIONS http://localhost:7480/overview.json": 405,
	} {
		method, url, _ := strings.Cut(line, " ")
		response := ask(handler, httptest.NewRequest(method, url, nil))
		if response.Code != want || !strings.HasPrefix(response.Header().Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s: %d with %v, want %d", line, response.Code, response.Header(), want)
		}
	}
	open := restrict(http.NotFoundHandler(), false)
	if code := ask(open, httptest.NewRequest(http.MethodGet, "http://h1.example.com/", nil)).Code; code != http.StatusNotFound {
		t.Errorf("off loopback, a host's own name gets %d", code)
	}
}

func TestViewersShareOneQuestion(t *testing.T) {
	var looks atomic.Int32
	handler := site(t, func(ctx context.Context) (*api.Overview, error) { looks.Add(1); return healthyCluster(ctx) }, time.Minute)
	if get(handler, "/"); looks.Load() != 0 {
		t.Fatal("the cluster was asked for a file")
	}
	get(handler, "/metrics")
	again := httptest.NewRequest(http.MethodGet, "http://localhost/overview.json", nil)
	again.Header.Set("If-None-Match", get(handler, "/overview.json").Header().Get("ETag"))
	if code := ask(handler, again).Code; code != http.StatusNotModified || looks.Load() != 1 {
		t.Errorf("%d after %d looks", code, looks.Load())
	}
}

func TestMetricsKeepTextAsText(t *testing.T) {
	body := get(site(t, healthyCluster, time.Minute), "/metrics").Body.String()
	for _, line := range []string{
		`coppice_cluster_info{name="a\"} 1\nforged 1"} 1`,
		`coppice_process_state{host="h1",process="db",state="crashed"} 1`,
		`coppice_process_up{process="db"} 0`,
		`coppice_process_restarts_total{process="db"} 4`,
	} {
		if !strings.Contains(body, "\n"+line+"\n") {
			t.Errorf("%s is missing from:\n%s", line, body)
		}
	}
}

func TestAHaltedClusterIsNotAsWanted(t *testing.T) {
	halted := func(context.Context) (*api.Overview, error) {
		return &api.Overview{Status: &api.Status{Quorum: true, AsWanted: true, Halted: true}}, nil
	}
	if r := get(site(t, halted, time.Minute), "/healthz"); r.Code != http.StatusOK || !strings.Contains(r.Body.String(), `"as_wanted":false`) {
		t.Errorf("%d %s", r.Code, r.Body)
	}
}

func TestAnOverviewWithoutHistoryHasNoNull(t *testing.T) {
	if body := get(site(t, healthyCluster, time.Minute), "/overview.json").Body.String(); !strings.Contains(body, `"events":[]`) || strings.Contains(body, "null") {
		t.Error(body)
	}
}

func TestASilentClusterIsUnhealthy(t *testing.T) {
	away := func(context.Context) (*api.Overview, error) { return nil, errors.New("no decider answers") }
	hung := func(ctx context.Context) (*api.Overview, error) { <-ctx.Done(); return nil, ctx.Err() }
	for _, handler := range []http.Handler{site(t, away, time.Minute), site(t, hung, time.Millisecond)} {
		for _, path := range []string{"/healthz", "/overview.json"} {
			if r := get(handler, path); r.Code != http.StatusServiceUnavailable || !strings.Contains(r.Body.String(), "no decider answers") {
				t.Errorf("%s: %d %s", path, r.Code, r.Body)
			}
		}
		if body := get(handler, "/metrics").Body.String(); !strings.Contains(body, "\ncoppice_answering 0\n") || strings.Contains(body, "coppice_quorum") {
			t.Errorf("the metrics are:\n%s", body)
		}
	}
}
