package proxy

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

type fakeResolver struct {
	answers sync.Map
	asked   atomic.Int64
}

func (f *fakeResolver) set(host string, addresses ...string) {
	var answer []netip.Addr
	for _, address := range addresses {
		answer = append(answer, netip.MustParseAddr(address))
	}
	f.answers.Store(host, answer)
}

func (f *fakeResolver) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	defer f.asked.Add(1)
	if answer, found := f.answers.Load(host); found {
		return answer.([]netip.Addr), nil
	}
	return nil, errors.New("no such host")
}

func (f *fakeResolver) awaitLookups(t *testing.T) {
	t.Helper()
	before := f.asked.Load()
	eventually(t, "the name is looked up again", func() bool { return f.asked.Load() > before+2 })
}

func (r *rig) endpointsOf(name string) string {
	var addresses []string
	if s := r.directory.current().sites[name]; s != nil {
		for _, e := range s.list() {
			addresses = append(addresses, e.address.Addr().String())
		}
	}
	slices.Sort(addresses)
	return fmt.Sprint(addresses)
}

func TestEveryAddressOfANameIsAnEndpointAndTheLastGoodAnswerStays(t *testing.T) {
	t.Parallel()
	names := new(fakeResolver)
	r := start(t, Options{Resolver: names, ResolveInterval: time.Millisecond}, "a=web.test:80")
	for _, step := range []struct {
		change func()
		want   string
	}{
		{func() {}, "[]"},
		{func() { names.set("web.test", "127.0.0.2", "::ffff:127.0.0.1", "127.0.0.1", "::1") }, "[127.0.0.1 127.0.0.2 ::1]"},
		{func() { names.set("web.test", "127.0.0.3", "127.0.0.2") }, "[127.0.0.2 127.0.0.3]"},
		{func() { names.answers.Delete("web.test") }, "[127.0.0.2 127.0.0.3]"},
		{func() { names.set("web.test") }, "[127.0.0.2 127.0.0.3]"},
		{func() { r.set("a=renamed.test:80") }, "[127.0.0.2 127.0.0.3]"},
		{func() { names.set("renamed.test", "127.0.0.4") }, "[127.0.0.4]"},
	} {
		step.change()
		names.awaitLookups(t)
		eventually(t, "the endpoints are "+step.want, func() bool { return r.endpointsOf("a") == step.want })
		equal(t, "ready", r.Ready(), step.want != "[]")
	}
}

func TestARequestWaitsForTheFirstName(t *testing.T) {
	t.Parallel()
	names, port := new(fakeResolver), netip.MustParseAddrPort(serve(t, says("a"))).Port()
	r := start(t, Options{Resolver: names, ResolveInterval: time.Millisecond}, fmt.Sprint("a=web.test:", port), "b=never.test:80")
	waiting := r.background("/")
	eventually(t, "the request has come", func() bool { return r.active.Load() == 1 })
	names.set("web.test", "127.0.0.1")
	equal(t, "body", within(t, "an answer", waiting).body, "a")
	equal(t, "sites reported", len(r.options.Picker.Summary().GetSites()), 1)

	r = start(t, Options{Resolver: names, Timeouts: patient(func(t *Timeouts) { t.Connect = time.Millisecond })}, "b=never.test:80")
	equal(t, "with no address in time", r.get("/").status, http.StatusServiceUnavailable)
}

func TestARemovedSiteFinishesItsRequests(t *testing.T) {
	t.Parallel()
	g := newGate()
	r := start(t, Options{}, "old="+serve(t, g.says("old")))
	held := r.background("/hold")
	g.awaitHeld(t, 1)
	r.set("new=" + serve(t, says("new")))
	for range 5 {
		equal(t, "a new request", r.get("/").body, "new")
	}
	g.open()
	equal(t, "the held request", within(t, "an answer", held).body, "old")
	r.awaitIdle()
	equal(t, "series of the old site", r.metric("requests_total", "old")+r.metric("endpoints", "old"), 0)
}

func TestNoRequestIsLostWhileSitesChange(t *testing.T) {
	t.Parallel()
	addresses := []string{serve(t, echo), serve(t, echo), "h2c://" + serve(t, echo)}
	r := start(t, Options{}, "s0="+addresses[0])
	var callers sync.WaitGroup
	var left atomic.Int64
	left.Store(400)
	for range 4 {
		callers.Go(func() {
			for left.Add(-1) > 0 {
				equal(t, "body", r.post("hi").body, "hi")
			}
		})
	}
	for i := 0; left.Load() > 0; i++ {
		r.set(fmt.Sprintf("s%d=%s", i%5, addresses[i%3]), fmt.Sprintf("s%d=%s", i%2, addresses[i%2]))
		time.Sleep(time.Millisecond)
	}
	callers.Wait()
}
