package observe

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
)

// browser is a tab of a headless Chromium.
type browser struct {
	expect.Assertions
	ctx context.Context
}

// newBrowser fails the test on any exception or breach of the page's policy.
func newBrowser(m *machine) *browser {
	path, err := exec.LookPath("chromium")
	if err != nil {
		expect.Unavailable(m.T, fmt.Errorf("%w; install the package chromium to test the page", err))
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.WSURLReadTimeout(time.Minute), chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("disable-lcd-text", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	limited, expire := context.WithTimeout(context.Background(), 5*time.Minute)
	allocator, release := chromedp.NewExecAllocator(limited, options...)
	ctx, cancel := chromedp.NewContext(allocator)
	var reading sync.WaitGroup
	m.T.Cleanup(func() { cancel(); release(); expire(); reading.Wait() })
	b := &browser{m.Assertions, ctx}
	b.do(chromedp.EmulateViewport(1280, 800))
	messages := chromedp.Console(ctx)
	reading.Go(func() {
		for message, err := range messages {
			if err == nil && message.Source != "network" {
				m.T.Errorf("the browser's console has: %s", message)
			}
		}
	})
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.T.Helper()
	b.Must(chromedp.Do(b.ctx, steps...))
}

func evaluate[T any](b *browser, expression string) T {
	b.T.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression))
	b.Must(err)
	return value
}

func (b *browser) count(selector string) int {
	b.T.Helper()
	return evaluate[int](b, fmt.Sprintf("document.querySelectorAll(%q).length", selector))
}

// text is what a viewer can read of the first match.
func (b *browser) text(selector string) string {
	b.T.Helper()
	return evaluate[string](b, fmt.Sprintf("(e => e?.checkVisibility() ? e.innerText : '')(document.querySelector(%q))", selector))
}

func (b *browser) awaitText(selector, phrase string) {
	b.T.Helper()
	await.Value(b.T, fmt.Sprintf("%s shows %q", selector, phrase), func() string { return b.text(selector) }, func(text string) bool { return strings.Contains(text, phrase) })
}

func (b *browser) awaitCount(selector string, want int) {
	b.T.Helper()
	await.Value(b.T, fmt.Sprintf("there are %d of %s", want, selector), func() int { return b.count(selector) }, func(got int) bool { return got == want })
}

func (b *browser) click(selector string) {
	b.T.Helper()
	b.do(chromedp.Click(selector))
}

func (b *browser) prefer(scheme string) {
	b.T.Helper()
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia,
		emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
	b.Must(err)
}

func row(name string) string { return fmt.Sprintf(`#tree tr[data-name=%q]`, name) }
