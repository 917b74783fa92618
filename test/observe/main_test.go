// Package observe tests alerts, metrics and the live page with the real programs.
package observe

import (
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/testing/await"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testmachine"
)

func TestMain(m *testing.M) { testbin.Main(m) }

type machine = testmachine.Machine

var servedAt = regexp.MustCompile(`http://127\.0\.0\.1:\d+/`)

// pageURL is where a program says that it serves.
func pageURL(m *machine, r *testmachine.Job) (url string) {
	m.T.Helper()
	m.Await("the page has an address", func() bool { url = servedAt.FindString(r.Output()); return url != "" })
	return url
}

// upWithPage does not wait for any process.
func upWithPage(m *machine) (r *testmachine.Job, url string) {
	m.T.Helper()
	r = m.Launch("--http", "127.0.0.1:0")
	return r, pageURL(m, r)
}

func get(m *machine, url string) (code int, body string) {
	m.T.Helper()
	response, err := (&http.Client{Timeout: await.Limit}).Get(url)
	m.Must(err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	m.Must(err)
	return response.StatusCode, string(data)
}

func overview(m *machine, url string) (o api.Overview) {
	m.T.Helper()
	var code int
	var body string
	m.Await("there is an overview", func() bool { code, body = get(m, url+"overview.json"); return code == http.StatusOK })
	m.Must(json.Unmarshal([]byte(body), &o))
	return o
}

// daemonLogs returns all that the daemons of `coppice up` have logged.
func daemonLogs(m *machine) string { return strings.Join(slices.Collect(maps.Values(m.Logs())), "") }
