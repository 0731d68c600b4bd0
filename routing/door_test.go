package routing_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/routing"
)

var web = routing.Job{Class: "web"}

func newDoor(t *testing.T, table *sluicev1.Table, sites ...string) *routing.Picker {
	t.Helper()
	picker := routing.NewPicker("here", routing.PickerOptions{Seed: 1, Clock: func() float64 { return 0 }})
	if picker.SetSites(sites); table != nil {
		if err := picker.Update(table); err != nil {
			t.Fatal(err)
		}
	}
	return picker
}

func rowOf(class string, w weights, hints *sluicev1.Hints) *sluicev1.Row {
	return &sluicev1.Row{Class: class, Origin: "here", Weights: w, Hints: hints}
}

func routes(rows ...*sluicev1.Row) *sluicev1.Table { return &sluicev1.Table{Routing: rows} }

func hold(t *testing.T, picker *routing.Picker, jobs int) (held []routing.Choice) {
	t.Helper()
	for range jobs {
		choice, err := picker.PickJob(web)
		if err != nil {
			t.Fatal(err)
		}
		held = append(held, choice)
	}
	return held
}

func wantInFlight(t *testing.T, picker *routing.Picker, want map[string]int) {
	t.Helper()
	for site, jobs := range want {
		if got := picker.InFlight(site); got != jobs {
			t.Errorf("%s has %d jobs, not %d", site, got, jobs)
		}
	}
}

func TestADoorStartsAsLeastConnections(t *testing.T) {
	picker := newDoor(t, nil, "a", "b", "c")
	for _, choice := range hold(t, picker, 9) {
		if choice.Site == "b" {
			choice.Done(nil)
		}
	}
	hold(t, picker, 3)
	wantInFlight(t, picker, map[string]int{"a": 3, "b": 3, "c": 3})
	if report := picker.Summary(); report.GetOrigin() != "here" || report.GetArrivals()["web"] != 12 || len(report.GetSites()) != 3 {
		t.Errorf("the summary is %v", report)
	}
}

func TestADoorSendsOnlyToItsOwnSites(t *testing.T) {
	picker := newDoor(t, routes(rowOf("web", weights{"a": 0.1, "theirs": 0.9}, nil)), "a", "drained")
	hold(t, picker, 4)
	wantInFlight(t, picker, map[string]int{"a": 4, "drained": 0})
	// A new site is used before any table names it.
	picker.SetSites([]string{"a", "drained", "new"})
	hold(t, picker, 4)
	wantInFlight(t, picker, map[string]int{"a": 4, "drained": 0, "new": 4})
	picker.SetSites(nil)
	if _, err := picker.PickJob(web); !errors.Is(err, routing.ErrNoRoute) {
		t.Errorf("with no sites: %v", err)
	}
}

func TestARetryGoesElsewhereAndIsNoArrival(t *testing.T) {
	picker := newDoor(t, routes(rowOf("web", weights{"a": 1}, nil)), "a", "b")
	second, err := hold(t, picker, 1)[0].Retry(web, errors.New("refused"))
	report := picker.Summary()
	if err != nil || second.Site != "b" || report.GetArrivals()["web"] != 1 || report.GetSites()[0].GetWork()[0].GetErrors() != 1 {
		t.Errorf("it went to %q (%v), and the summary is %v", second.Site, err, report)
	}
}

// twoWorkers plans for sites a and b of one worker each, with a short class and a long one.
func twoWorkers(doors float64) *sluicev1.Table {
	row := func(class string, seconds float64) *sluicev1.Row {
		hint := &sluicev1.SiteHint{MarginalDelay: 4 * seconds, ResponseTime: 2 * seconds, Queue: &sluicev1.QueueHint{
			Resource: "workers", Servers: 1, Load: 0.5, OriginShare: 1, ServiceTime: seconds, MarginalDelay: 4 * seconds, ResponseTime: 2 * seconds,
		}}
		return rowOf(class, weights{"a": 0.5, "b": 0.5}, &sluicev1.Hints{Rate: 1, Schedulers: doors, Sites: map[string]*sluicev1.SiteHint{"a": hint, "b": hint}})
	}
	return routes(row("web", 0.1), row("long", 1))
}

// lobby notes the order in which jobs leave, as their class and site.
type lobby struct {
	*routing.Picker
	left []string
}

func (l *lobby) join(class string) (hurry func()) {
	return l.PickWhenFree(routing.Job{Class: class}, func(choice routing.Choice, _ error) { l.left = append(l.left, class+" "+choice.Site) })
}

func TestALoneDoorHoldsJobsForTheFirstFreeWorker(t *testing.T) {
	l := &lobby{Picker: newDoor(t, twoWorkers(1), "a", "b")}
	running := hold(t, l.Picker, 2)
	l.join("long")
	if l.join("web"); len(l.left) > 0 {
		t.Fatalf("%q went to full sites", l.left)
	}
	running[1].Done(nil)
	running[0].Linger() // An open socket holds no worker.
	if want := []string{"web " + running[1].Site, "long " + running[0].Site}; !slices.Equal(l.left, want) {
		t.Errorf("they left as %q, not %q", l.left, want)
	}
}

func TestTheLobbyNeverThrottles(t *testing.T) {
	l := &lobby{Picker: newDoor(t, twoWorkers(1), "a", "b")}
	hold(t, l.Picker, 2)
	hurry := l.join("web")
	if hurry(); len(l.left) != 1 {
		t.Errorf("when hurried, %d left", len(l.left))
	}
	for range 10 {
		l.join("web")
	}
	if hurry(); len(l.left) != 9 {
		t.Errorf("%d of 11 left, and only as many as the 2 workers may wait", len(l.left))
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if choice, err := l.Await(ended, routing.Job{Class: "long"}); err != nil || choice.Site == "" {
		t.Errorf("a caller that has gone got %q, %v", choice.Site, err)
	}
	// With another door, this one no longer knows when a site is full.
	if err := l.Update(twoWorkers(2)); err != nil || len(l.left) != 11 {
		t.Errorf("%d of 11 left (%v)", len(l.left), err)
	}
}
