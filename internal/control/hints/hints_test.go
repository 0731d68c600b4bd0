package hints_test

import (
	"math"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/control/hints"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// fleet keeps all work at home, whose one server is half busy.
const fleet = `
sites:
  - {name: home, zone: eu, resources: [{name: net, kind: delay}, {name: cpu}]}
  - {name: near, zone: eu, resources: [{name: net, kind: delay}, {name: cpu, servers: 4, speed: 2}]}
  - {name: far, resources: [{name: net, kind: delay}, {name: cpu}]}
links: [{name: wan}]
routes: [{from: "*", to: "*", latency: 10, demands: {wan: 0.5}, cost: 1}]
objective: {open_weight: 3, cost_price: 2}
classes: [{name: web, arrivals: {home: 0.5}, transfer: 2, demands: {"*": {cpu: 1, net: 1}}}]
`

func read(t *testing.T, edits ...string) *sluicev1.Model {
	t.Helper()
	m, err := model.Read("fleet.yaml", []byte(strings.NewReplacer(edits...).Replace(fleet)))
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func attach(t *testing.T, m *sluicev1.Model, options hints.Options) []*sluicev1.Row {
	t.Helper()
	plan, err := model.Solve(t.Context(), m, model.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return hints.Attach(m, plan, plan.GetRouting(), options)
}

func dutyOf(site string, duty hints.Duty) hints.Options {
	return hints.Options{Duty: func(_ *sluicev1.Row, name string) hints.Duty { return map[string]hints.Duty{site: duty}[name] }}
}

func TestFiguresOfOneQueueAndASpare(t *testing.T) {
	got := attach(t, read(t), hints.Options{})[0].GetHints()
	home, near := got.GetSites()["home"], got.GetSites()["near"]
	for name, pair := range map[string][2]float64{
		"rate": {got.GetRate(), 0.5}, "marginal": {home.GetMarginalDelay(), 1 + 4}, "response": {home.GetResponseTime(), 1 + 2},
		"load": {home.GetQueue().GetLoad(), 0.5}, "origin share": {home.GetQueue().GetOriginShare(), 1},
		"queue's marginal": {home.GetQueue().GetMarginalDelay(), 4}, "queue's response": {home.GetQueue().GetResponseTime(), 2},
		"route": {near.GetRouteTime(), 10 + 1}, "spare's marginal": {near.GetMarginalDelay(), 1.5 + 11 + 4},
		"spare's service": {near.GetQueue().GetServiceTime(), 0.5}, "spare's origin share": {near.GetQueue().GetOriginShare(), 1},
	} {
		if math.Abs(pair[0]-pair[1]) > 1e-4 {
			t.Errorf("%s: got %v, want %v", name, pair[0], pair[1])
		}
	}
}

const (
	quota  = "zones: [{name: eu, max_leaving_share: 0.2}]\nlinks:"
	staged = `tasks: [{name: one, demands: {"*": {cpu: 0.5}}}, {name: two, demands: {"*": {cpu: 0.5}}}]`
)

func TestSparesAreOnlyWhereWorkMayGo(t *testing.T) {
	for name, c := range map[string]struct {
		edits   []string
		options hints.Options
		barred  string
	}{
		"zone limit":          {edits: []string{"links:", quota}, barred: "far"},
		"utilization limit":   {edits: []string{"speed: 2", "max_utilization: 0.9"}, barred: "near"},
		"link limit":          {edits: []string{"name: wan", "name: wan, max_utilization: 0.9"}, barred: "far"},
		"held":                {options: dutyOf("near", hints.AtMost), barred: "near"},
		"no row for the rest": {edits: []string{`demands: {"*": {cpu: 1, net: 1}}`, staged}, barred: "near"},
	} {
		if got := attach(t, read(t, c.edits...), c.options)[0].GetHints(); got.GetSites()[c.barred] != nil {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestOutdated(t *testing.T) {
	rows := attach(t, read(t), hints.Options{})
	for want, c := range map[string]struct {
		edits   []string
		options hints.Options
	}{
		"":                                     {edits: []string{"home: 0.5", "home: 0.65"}},
		"the work is 0.4 times":                {edits: []string{"home: 0.5", "home: 0.2"}},
		"the work is 1.8 times":                {edits: []string{"cpu: 1,", "cpu: 1.8,"}},
		`site "far" may no longer be a spare`:  {edits: []string{"links:", quota}},
		`site "far" may no longer`:             {edits: []string{"name: far", "name: other"}},
		`site "near" may no longer be a spare`: {options: dutyOf("near", hints.AtMost)},
		`a pin of class "web"`:                 {options: dutyOf("home", hints.Exactly)},
	} {
		m := read(t, c.edits...)
		if got := hints.Outdated(m, rows, c.options); !strings.HasPrefix(got, want) || want == "" && got != "" {
			t.Errorf("got %q, want %q", got, want)
		}
		if got := hints.Outdated(m, attach(t, m, c.options), c.options); got != "" {
			t.Errorf("fresh hints are outdated: %s", got)
		}
	}
}
