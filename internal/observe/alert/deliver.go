package alert

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"syscall"

	"coppice/apptree"
	"coppice/internal/sys/spawn"
)

// errRejected marks a response that a retry is unlikely to change.
var errRejected = errors.New("the webhook rejects it")

// deliver makes one attempt. Its error holds nothing of the URL, the command's
// arguments or its output, any of which may be a secret.
func deliver(ctx context.Context, to apptree.Alert, dir string, a Alert) error {
	body, err := json.Marshal(a)
	if err != nil {
		return err
	}
	body = append(body, '\n')
	ctx, cancel := context.WithTimeout(ctx, to.Timeout)
	defer cancel()
	if to.Webhook != "" {
		err = post(ctx, to.Webhook, a.ID, body)
	} else {
		err = run(ctx, to.Command, dir, a, body)
	}
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return fmt.Errorf("no result within %s", to.Timeout)
	}
	return err
}

func post(ctx context.Context, url, id string, body []byte) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return fmt.Errorf("%w: its URL is malformed", errRejected)
	}
	request.Close = true
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "coppice")
	request.Header.Set("Idempotency-Key", id)
	// A redirect would turn the POST into a GET, which succeeds and tells nobody.
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if err != nil {
		return withoutAddress(err)
	}
	response.Body.Close()
	switch code := response.StatusCode; {
	case code/100 == 2:
		return nil
	case code >= 500, code == http.StatusRequestTimeout, code == http.StatusTooManyRequests:
		return fmt.Errorf("the webhook answers HTTP %d", code)
	}
	return fmt.Errorf("%w with HTTP %d", errRejected, response.StatusCode)
}

// withoutAddress replaces an HTTP client's error, which quotes the URL.
func withoutAddress(err error) error {
	var errno syscall.Errno
	switch {
	case errors.As(err, new(*net.DNSError)):
		return errors.New("the webhook's host name cannot be resolved")
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return errors.New("the webhook's certificate is not trusted, has expired, or is for another name")
	case errors.As(err, &errno):
		return fmt.Errorf("the webhook cannot be reached: %w", errno)
	}
	return errors.New("the webhook gives no valid HTTP answer")
}

func run(ctx context.Context, argv []string, dir string, a Alert, body []byte) (err error) {
	command := spawn.Program{Path: argv[0], Args: argv, Dir: dir, Env: environment(a)}
	if !strings.Contains(command.Path, "/") {
		command.Path, err = exec.LookPath(command.Path)
	}
	if err == nil {
		err = command.Run(ctx, spawn.Streams{Input: body})
	}
	switch {
	case errors.As(err, new(*spawn.ExitError)):
		return fmt.Errorf("the command failed (%w)", err)
	case err != nil:
		return fmt.Errorf("the command cannot be started: %w", err)
	}
	return nil
}

func environment(a Alert) []string {
	return append(spawn.HelperEnv(),
		"COPPICE_ALERT_ID="+a.ID,
		"COPPICE_ALERT_KIND="+string(a.Kind),
		"COPPICE_ALERT_STATE="+string(a.State),
		"COPPICE_ALERT_NAME="+a.Name,
		"COPPICE_ALERT_HOST="+string(a.Host),
		"COPPICE_ALERT_TEXT="+a.Text,
		"COPPICE_ALERT_REASON="+a.Reason,
	)
}
