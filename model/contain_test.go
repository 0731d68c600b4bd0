package model

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/mva"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// numbered joins so many copies of a pattern, with each one's number in place of #.
func numbered(count int, pattern string) string {
	items := make([]string, count)
	for i := range items {
		items[i] = strings.ReplaceAll(pattern, "#", fmt.Sprint(i))
	}
	return strings.Join(items, ", ")
}

// besideAPlainSite is a fleet of the site "dear", whose resources are r0, r1 and so on, and of one that takes no effort.
func besideAPlainSite(resources int, resource, more string) string {
	return fmt.Sprintf(`
sites: [{name: dear, resources: [%s], %s}, {name: plain, resources: [{name: cpu, servers: 4}]}]
classes: [{name: web, arrivals: {dear: 10}, demands: {dear: {%s}, plain: {cpu: 0.1}}}]
`, numbered(resources, "{name: r#, "+resource+"}"), more, numbered(resources, "r#: 0.01"))
}

func chains(count, population, resources int) string {
	return "background: [" + numbered(count, fmt.Sprintf("{name: b#, population: %d, think_time: 1, demands: {%s}}", population, numbered(resources, "r#: 0.02"))) + "]"
}

func wideFleet(sites, classes int, work string) string {
	return fmt.Sprintf("sites: [%s]\nclasses: [%s]\n", numbered(sites, "{name: s#, resources: [{name: cpu}]}"), numbered(classes, "{name: c#, arrivals: {s0: 0.01}, "+work+"}"))
}

const anywhere = `demands: {"*": {cpu: 0.01}}`

// dearModels take seconds or more to solve, each in a different kernel.
func dearModels() map[string]string {
	curve := "throughput_curve: [" + strings.TrimPrefix(numbered(2001, "#"), "0, ") + "]"
	var stack []string
	for i := range 20 {
		stack = append(stack, fmt.Sprintf(`{name: t%d, processor: p, threads: 5000, entries: [{name: e%d, serves: [{class: c%d}], phases: [{demand: 0.01}]}]}`, i, i, i))
	}
	return map[string]string{
		"schweitzer":  besideAPlainSite(30, "kind: fcfs, scv: 4", chains(40, 3, 30)),
		"linearizer":  besideAPlainSite(30, "servers: 8", chains(200, 30, 30)) + "method: linearizer",
		"clustering":  besideAPlainSite(30, "servers: 8", chains(200, 30, 30)) + "method: clustering",
		"lattice":     besideAPlainSite(3, "servers: 4", chains(6, 9, 3)) + "method: mva",
		"many axes":   besideAPlainSite(1, "servers: 2", chains(21, 1, 1)) + "method: mva",
		"marie":       besideAPlainSite(2, "kind: fcfs, scv: 4", chains(1, 3000, 2)) + "method: marie",
		"class-fcfs":  besideAPlainSite(4, "kind: fcfs, servers: 6, per_class_service: true", chains(5, 7, 4)) + "method: class-fcfs",
		"curves":      besideAPlainSite(16, curve, chains(1, 1500, 16)),
		"open pool":   besideAPlainSite(4, "servers: 200000", "pools: [{name: w, size: 10000, holds: [r0, r1, r2, r3]}]"),
		"failures":    besideAPlainSite(16, "servers: 200000, mtbf: 10, mttr: 10", "zone: z"),
		"many hosts":  wideFleet(1000, 1000, anywhere),
		"closed work": strings.ReplaceAll(wideFleet(40, 30, anywhere), "arrivals: {s0: 0.01}", "population: {s0: 50}, think_time: 0.1"),
		"layered": fmt.Sprintf("sites: [{name: dear, layered: {processors: [{name: p, servers: 20000}], tasks: [%s]}}]\nclasses: [%s]",
			strings.Join(stack, ", "), numbered(20, "{name: c#, arrivals: {dear: 1000}, demands: {dear: {}}}")),
	}
}

func mustRead(tb testing.TB, text string) *sluicev1.Model {
	tb.Helper()
	m, err := Read("test.yaml", []byte(text))
	if err != nil {
		tb.Fatal(err)
	}
	return m
}

// impatient is a context that is cancelled once it has been asked so many times.
type impatient struct {
	context.Context
	questions chan struct{}
}

func (c impatient) Err() error {
	select {
	case c.questions <- struct{}{}:
		return nil
	default:
		return context.Canceled
	}
}

func TestDearModelsAreForeseenAndCanBeCancelled(t *testing.T) {
	for name, text := range dearModels() {
		m := mustRead(t, text)
		effort, err := EstimateEffort(t.Context(), m)
		if err != nil || effort.SolveWork < 1e9 {
			t.Errorf("%s: estimated %+v, %v; want a second or more", name, effort.SolveWork, err)
		}
		if len(effort.Sites) == 2 && (effort.Sites[0].SolveWork < 1e9 || effort.Sites[1].SolveWork > 1e6) {
			t.Errorf("%s: the sites' parts are %+v", name, effort.Sites)
		}
		if _, err := Solve(impatient{t.Context(), make(chan struct{}, 300)}, m, Options{}); !errors.Is(err, context.Canceled) {
			t.Errorf("%s: Solve gave %v", name, err)
		}
		if _, err := EvaluateContext(impatient{t.Context(), make(chan struct{}, 30)}, m, nil); !errors.Is(err, context.Canceled) && !errors.Is(err, ErrBadRouting) {
			t.Errorf("%s: EvaluateContext gave %v", name, err)
		}
	}
}

// BenchmarkLateness reports how long after a deadline Solve returns, at worst.
func BenchmarkLateness(b *testing.B) {
	models := dearModels()
	for _, name := range slices.Sorted(maps.Keys(models)) {
		b.Run(name, func(b *testing.B) {
			m, latest := mustRead(b, models[name]), time.Duration(0)
			for b.Loop() {
				for _, allowed := range []time.Duration{10 * time.Millisecond, 200 * time.Millisecond, 1500 * time.Millisecond} {
					deadline := time.Now().Add(allowed)
					ctx, release := context.WithDeadline(b.Context(), deadline)
					if _, err := Solve(ctx, m, Options{}); err != nil && !errors.Is(err, context.DeadlineExceeded) {
						b.Error(err)
					}
					latest = max(latest, time.Since(deadline))
					release()
				}
			}
			b.ReportMetric(float64(latest.Milliseconds()), "ms-late")
		})
	}
}

type faulty struct{ queueing }

func (faulty) cost(load []float64, _ mva.Weights, _, _ []float64) (float64, error) {
	return load[limitResources], nil
}

func TestAPanicNamesItsSite(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	f, err := newFleet(nil, mustRead(t, wideFleet(400, 1, anywhere)), 0)
	if err != nil {
		t.Fatal(err)
	}
	guard := f.sites[317].queueing.(*guarded)
	guard.queueing = faulty{guard.queueing}
	for name, do := range map[string]func() (*sluicev1.Plan, error){
		"solve":    func() (*sluicev1.Plan, error) { return f.solve(t.Context(), Options{}) },
		"evaluate": func() (*sluicev1.Plan, error) { return f.evaluate(f.spread) },
	} {
		_, err := contain.Value(name, do)
		if p, ok := errors.AsType[*contain.Panic](err); !ok || p.Site != "s317" || !strings.Contains(p.Stack, "faulty.cost") {
			t.Errorf("%s gave %#v", name, err)
		}
	}
}

func TestTooLargeIsRefusedBeforeItIsAllocated(t *testing.T) {
	for name, text := range map[string]string{
		"sites times tasks": wideFleet(10_000, 15, "tasks: ["+numbered(100, "{name: t#, "+anywhere+"}")+"]"),
		"routes between sites": strings.ReplaceAll(wideFleet(1000, 20, anywhere), anywhere, "tasks: ["+numbered(2, "{name: t#, "+anywhere+"}")+"]") +
			"routes: [" + numbered(1000, "{from: s#, to: s#}") + "]",
		"tables of rates":         strings.ReplaceAll(wideFleet(2000, 1, anywhere), "{name: cpu}", "{name: cpu, servers: 1000000, mtbf: 100, mttr: 1}"),
		"bursty classes, squared": wideFleet(20, 10_000, "arrival_scv: 2, "+anywhere),
	} {
		m := mustRead(t, text)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, solving := Solve(t.Context(), m, Options{})
		_, evaluating := EstimateEffort(t.Context(), m)
		runtime.ReadMemStats(&after)
		if spent := (after.TotalAlloc - before.TotalAlloc) >> 20; !errors.Is(solving, ErrTooLarge) || !errors.Is(evaluating, ErrTooLarge) || spent > 100 {
			t.Errorf("%s: %v and %v, after %d MiB", name, solving, evaluating, spent)
		}
	}
}

func TestTheCensusCountsTheHostsThatAreFound(t *testing.T) {
	m := mustRead(t, `
sites:
  - {name: a, zone: eu, resources: [{name: cpu}, {name: gpu}]}
  - {name: b, zone: eu, resources: [{name: cpu}]}
  - {name: c, zone: us, resources: [{name: cpu}, {name: gpu}]}
  - {name: d, resources: [{name: gpu}]}
classes:
  - {name: abc, demands: {"*": {cpu: 1}}}
  - {name: ac, demands: {"*": {cpu: 1}, eu: {gpu: 1}}}
  - {name: abcd, demands: {"*": {cpu: 1}, eu: {gpu: 1}, b: {cpu: 1}, d: {gpu: 1}}}
  - {name: also-abc, demands: {eu: {gpu: 1}, b: {cpu: 1}, us: {}, a: {gpu: 1}}}
`)
	for i, want := range []float64{3, 2, 4, 3} {
		if got, _, _ := newPlaceIndex(m.Sites).countHosts(m.Classes[i].Demands); got != want {
			t.Errorf("class %d has %v hosts, want %v", i, got, want)
		}
	}
}
