package single

import (
	"encoding/pem"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestHTTPSProbesOfASelfSignedServer(t *testing.T) {
	m := newMachine(t, "")
	server := httptest.NewUnstartedServer(http.RedirectHandler("/loop", http.StatusFound))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	m.Files.Write("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
	define := func(keys string) {
		m.Define("[defaults]\ncommand = [$APP]\n" + strings.ReplaceAll(keys, "$URL", `http = "`+server.URL+`"`))
	}
	for keys, remedy := range map[string]string{
		`ready = { tcp = "a:1", verify = false }`:       "only http has a certificate",
		`ready = { file = "a", ca = "a" }`:              "only http has a certificate",
		`check = { $URL, verify = false, ca = "a" }`:    "accepts any certificate",
		`check = { http = "http://a/", ca = "ca.pem" }`: "write https://",
	} {
		define("[process.a]\n" + keys)
		m.Contains(m.Run("coppice", "check", "app.toml").Stderr, remedy)
	}

	// One miss is a crash, so a process that outlasts `strict` has had its checks pass.
	define(`
[process]
lenient.check = { $URL, verify = false, every = "100ms", timeout = "30s", misses = 1 }
trusting.check = { $URL, ca = "ca.pem", every = "100ms", timeout = "30s", misses = 1 }
trusting.dir = "state"
strict = { check = { $URL, every = "200ms", timeout = "30s" }, restart = "never", after = ["lenient", "trusting"] }
lost.check = { $URL, ca = "missing.pem", every = "100ms", misses = 1 }
`)
	m.Launch()
	m.Eventually(0, "events", "strict", "certificate is refused", "`ca`", "`verify = false`")
	m.Eventually(1, "status", "cannot read its `ca`")
	for _, name := range []string{"lenient", "trusting", "lost"} {
		if p := m.Running(name); p.Restarts != 0 || name != "lost" && !p.AsWanted {
			t.Errorf("got %+v", p)
		}
	}
}
