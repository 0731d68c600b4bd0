package dashboard

import (
	"context"
	"flag"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"

	"github.com/sluice-lb/sluice/internal/server/queries"
	"github.com/sluice-lb/sluice/internal/testkit/benchfleet"
)

var screenshots = flag.String("screenshots", "", "`directory` to save screenshots in")

// browserPatience is only ever used up by a failure.
const browserPatience = 3 * time.Minute

// tab is a dashboard in headless Chromium.
type tab struct {
	*testing.T
	ctx    context.Context
	server *httptest.Server
}

func startBrowser(t *testing.T) context.Context {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("chromium is not installed")
	}
	// The browser loads only this test's pages, and its sandbox cannot start in most containers.
	ctx, stop := chromedp.NewExecAllocator(t.Context(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.NoSandbox, chromedp.WindowSize(1400, 1100), chromedp.WSURLReadTimeout(browserPatience),
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(stop)
	ctx, stop = chromedp.NewContext(ctx)
	t.Cleanup(stop)
	// The page's policy turns outside assets and parsed markup into violations.
	must(chromedp.Call(ctx, page.AddScriptToEvaluateOnNewDocument, page.AddScriptToEvaluateOnNewDocumentParams{Source: `
		window.faults = [];
		for (const kind of ['error', 'unhandledrejection', 'securitypolicyviolation'])
			addEventListener(kind, e => faults.push(kind + ': ' + (e.message ?? e.reason ?? e.violatedDirective)), true);`}))
	return ctx
}

func open(browser context.Context, t *testing.T, d *Dashboard) tab {
	t.Helper()
	b := tab{t, browser, httptest.NewServer(d)}
	t.Cleanup(b.server.Close)
	b.do(chromedp.Navigate(b.server.URL))
	b.await("#connection", "As of")
	return b
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, browserPatience)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		b.Fatal(err)
	}
}

func (b tab) evaluate(expression string) string {
	return must(chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")")))
}

func (b tab) count(selector string) string {
	return b.evaluate(fmt.Sprintf("document.querySelectorAll(%q).length", selector))
}

// await waits for an element to hold some text, and fails on any fault in the page.
func (b tab) await(selector, want string) {
	b.Helper()
	for deadline := time.Now().Add(browserPatience); ; time.Sleep(20 * time.Millisecond) {
		text := b.evaluate(fmt.Sprintf("document.querySelector(%q)?.textContent", selector))
		if faults := b.evaluate("faults"); faults != "" || time.Now().After(deadline) {
			b.Fatalf("%s holds %q, want %q; faults: %s", selector, text, want, faults)
		}
		if strings.Contains(text, want) {
			return
		}
	}
}

// click is sent by script, since the page may redraw between finding an element and pointing at it.
func (b tab) click(selector string) {
	b.evaluate(fmt.Sprintf("document.querySelector(%q).dispatchEvent(new MouseEvent('click', {bubbles: true}))", selector))
}

func (b tab) edit(kind, text string) {
	b.Helper()
	b.do(chromedp.SetValue(".edit:last-child select", kind), chromedp.SendKeys(".edit:last-child input", text))
}

func (b tab) screenshot(name string) {
	if *screenshots != "" {
		must(0, os.WriteFile(filepath.Join(*screenshots, name+".png"), must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100))), 0o644))
	}
}

func TestInABrowser(t *testing.T) {
	browser := startBrowser(t)
	t.Run("three sites", func(t *testing.T) {
		b := open(browser, t, showing(t, oddlyNamed(), 20))
		for _, part := range []string{"#flows", "#sites", "#class", "#warnings"} {
			b.await(part, markupName)
		}
		b.await("#sites", "silent, 45 s ago")
		b.await("#changes", "first table")
		b.edit("down", markupName)
		b.click("#ask")
		b.await("#answer", "400 ms")
		b.click("#add")
		b.edit("scale", "*=1.6")
		b.click("#ask")
		b.await("#answer", "Infeasible: 83.3% of the arrivals fit. Add servers: 1 to cpu")
		if bands, images, lines := b.count(".band"), b.count("main img"), b.count(`.line[d*="L"]`); bands != "3" || images != "0" || lines != "2" {
			t.Errorf("%s bands, %s images and %s lines; want 3, 0 and 2", bands, images, lines)
		}
		b.screenshot("three")
		b.click("#add")
		b.edit("drain", "<b>")
		b.click("#ask")
		b.await("#answer", `unknown site or zone "<b>"`)
	})
	t.Run("a thousand sites", func(t *testing.T) {
		m := benchfleet.New(1000, 1, 0.6)
		b := open(browser, t, showing(t, m, 1))
		if squares, rows := b.count("#map i"), b.count("#sites tr"); squares != "1000" || rows != "13" {
			t.Errorf("%s squares and %s rows; want 1000 and 13", squares, rows)
		}
		b.screenshot("thousand")
		b.click("#flows .node")
		b.await("#flows", "others")
		b.do(chromedp.SendKeys("#filter", "silent"))
		b.await("#sites tr:nth-child(2):last-child", m.GetSites()[999].GetName())
		b.screenshot("thousand-focused")
	})
	t.Run("no data and then no server", func(t *testing.T) {
		d := dashboardOf(queries.Snapshot{})
		d.takeSample(t.Context(), time.Now())
		b := open(browser, t, d)
		b.await("#waiting", "no agent has reported")
		b.screenshot("empty")
		b.server.Close()
		b.await("#connection", "does not answer")
	})
}
