package dashboard

import (
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/sluice-lb/sluice/internal/server/queries"
	"github.com/sluice-lb/sluice/internal/testkit/benchfleet"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func dashboardOf(live queries.Snapshot) *Dashboard {
	snapshot := func() queries.Snapshot { return live }
	return New(Options{Live: snapshot, Compare: queries.NewService(snapshot, queries.NewGate(queries.GateOptions{})).Compare, Hosts: []string{"Sluice.test"}})
}

// showing returns a dashboard that has sampled a solved fleet, with noisy reports from all sites but the last.
func showing(t *testing.T, m *sluicev1.Model, samples int) *Dashboard {
	t.Helper()
	plan, random := must(model.Solve(t.Context(), m, model.Options{Gap: 1e-2})), rand.New(rand.NewPCG(1, 2))
	now := time.Date(2026, 3, 2, 10, 0, 0, 0, time.UTC)
	status := &sluicev1.GetStatusResponse{Generation: 1, PublishedAt: timestamppb.New(now), Reason: "first table", Decision: "no change"}
	for _, class := range plan.GetClasses() {
		status.Classes = append(status.Classes, &sluicev1.ClassStatus{Name: class.GetName(), Rate: class.GetRate()})
	}
	for i, result := range plan.GetSites() {
		site := &sluicev1.SiteStatus{Name: result.GetName(), Zone: m.GetSites()[i].GetZone(), State: sluicev1.SiteState_SITE_STATE_REPORTING, ReportAge: new(random.Float64())}
		for _, resource := range result.GetResources() {
			site.Resources = append(site.Resources, &sluicev1.ResourceStatus{Name: resource.GetName(), MeasuredUtilization: new(resource.GetUtilization() * (0.9 + random.Float64()/10))})
		}
		status.Sites = append(status.Sites, site)
	}
	silent := status.GetSites()[len(status.GetSites())-1]
	silent.State, silent.ReportAge = sluicev1.SiteState_SITE_STATE_SILENT, new(45.0)
	status.Warnings = []*sluicev1.Warning{{Message: silent.GetName() + " has stopped reporting"}}
	d := dashboardOf(queries.Snapshot{Fleet: whatif.Fleet{Model: m, Routing: plan.GetRouting()}, Status: status})
	for i := range samples {
		for _, site := range plan.GetSites()[:len(plan.GetSites())-1] {
			report := &sluicev1.ReportRequest{Site: &sluicev1.Site{Name: site.GetName()}}
			for _, work := range site.GetWork() {
				jobs := math.Round(work.GetRate())
				report.Classes = append(report.Classes, &sluicev1.ClassReport{
					Class: work.GetClass(), Task: work.GetTask(), Completions: uint64(jobs), ResponseSeconds: 1.1 * jobs * work.GetResponseTime(),
				})
			}
			d.Observe(report)
		}
		d.takeSample(t.Context(), now.Add(time.Duration(i)*samplePeriod))
	}
	return d
}

const (
	markupName  = `<img src=x onerror="alert(1)">`
	formulaName = "=1+1"
)

func oddlyNamed() *sluicev1.Model {
	return must(model.Read("fleet", []byte(strings.NewReplacer("MARKUP", "'"+markupName+"'", "FORMULA", formulaName).Replace(`
sites:
- {name: FORMULA, resources: [{name: cpu}]}
- {name: b, resources: [{name: cpu}]}
- {name: MARKUP, resources: [{name: MARKUP}, {name: cpu}]}
classes: [{name: MARKUP, arrivals: {MARKUP: 15}, demands: {"*": {cpu: 0.1}}}]`))))
}

func ask(d *Dashboard, method, url, body string, headers ...string) (*httptest.ResponseRecorder, string) {
	request, response := httptest.NewRequest(method, url, strings.NewReader(body)), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	d.ServeHTTP(response, request)
	return response, string(must(io.ReadAll(response.Body)))
}

func TestRequests(t *testing.T) {
	d := showing(t, oddlyNamed(), 1)
	const own, form = "http://127.0.0.1:7480", `[{"kind": "down", "text": "b"}]`
	for _, test := range []struct {
		method, url, body string
		headers           []string
		status            int
		want              string
	}{
		{"GET", "http://localhost/", "", nil, 200, "<title>Sluice"},
		{"GET", "http://[::1]:1/assets/page.js", "", nil, 200, "import"},
		{"GET", "http://sluice.test/api/sites.csv", "", nil, 200, "\n'=1+1,"},
		{"GET", "http://other.test/", "", nil, 403, "--dashboard-host"},
		{"GET", "http://127.0.0.1.other.test/api/state", "", []string{"Sec-Fetch-Site", "same-origin"}, 403, "--dashboard-host"},
		{"GET", own + "/", "", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}, 200, "<title>"},
		{"GET", own + "/", "", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "iframe"}, 403, "other sites"},
		{"GET", own + "/api/state", "", []string{"Sec-Fetch-Site", "same-site"}, 403, "other sites"},
		{"POST", own + "/api/whatif", form, []string{"Origin", "http://127.0.0.1:8080"}, 403, "other sites"},
		{"POST", own + "/api/whatif", form, []string{"Origin", "null"}, 403, "other sites"},
		{"POST", own + "/api/whatif", form, []string{"Origin", own}, 200, `"delay": 0.4`},
		{"GET", own + "/api/whatif", "", nil, 405, ""},
		{"POST", own + "/api/whatif", `[{"kind": "down", "text": "z"}]`, nil, 400, "unknown site"},
		{"POST", own + "/api/whatif", `[{"kind": "scale", "text": "z"}]`, nil, 400, "CLASS=FACTOR"},
		{"POST", own + "/api/whatif", strings.Repeat(" ", maxFormBytes) + form, nil, 400, "too large"},
	} {
		response, body := ask(d, test.method, test.url, test.body, test.headers...)
		if response.Code != test.status || !strings.Contains(body, test.want) || !strings.HasPrefix(response.Header().Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s %s %v: got %d %.200q", test.method, test.url, test.headers, response.Code, body)
		}
	}
}

func TestBeforeAnyData(t *testing.T) {
	d := dashboardOf(queries.Snapshot{})
	for range keptMoments + 5 {
		d.takeSample(t.Context(), time.Now())
	}
	if _, body := ask(d, "GET", "http://localhost/api/state", ""); !strings.Contains(body, "no agent has reported") || len(d.current().History) != keptMoments {
		t.Errorf("got %.300s with %d moments", body, len(d.current().History))
	}
	if response, _ := ask(d, "POST", "http://localhost/api/whatif", "[]"); response.Code != http.StatusConflict {
		t.Errorf("got %d", response.Code)
	}
}

func TestALargeFleetIsGroupedAndNothingIsLost(t *testing.T) {
	s := showing(t, benchfleet.New(200, 1, 0.6), 1).current()
	if last := s.History[0]; math.Abs(*last.Measured / *last.Predicted - 1.1) > 1e-9 {
		t.Errorf("measured %v and predicted %v are not of the same tasks", *last.Measured, *last.Predicted)
	}
	zoneOf := map[string]string{}
	for _, site := range s.Sites {
		zoneOf[site.Name] = site.Zone
	}
	zone, touching := s.Sites[0].Zone, 0.0
	for _, flow := range s.flows {
		if zoneOf[flow.Origin] == zone || zoneOf[flow.Site] == zone {
			touching += flow.Rate
		}
	}
	for place, want := range map[string]float64{"": s.Rate, zone: touching} {
		d, total := s.diagram("", place), 0.0
		for _, band := range d.Bands {
			total += band.Rate
		}
		if math.Abs(total/want-1) > 1e-9 || len(d.Origins) > mostNodes || len(d.Sites) > mostNodes {
			t.Errorf("at %q: %v of %v, from %d origins to %d sites", place, total, want, len(d.Origins), len(d.Sites))
		}
	}
}

func TestAPanicInSamplingLeavesTheLastFigures(t *testing.T) {
	d := showing(t, must(model.Read("fleet", []byte(`
sites: [{name: a, resources: [{name: cpu}]}, {name: b, resources: [{name: cpu}]}]
classes: [{name: web, arrivals: {a: 80}, demands: {"*": {cpu: 10ms}}}]`))), 1)
	live := d.options.Live
	d.options.Live = func() queries.Snapshot { panic("a bug") }
	d.sampleSafely(t.Context(), time.Now())
	if s := d.current(); !strings.Contains(s.Waiting, "a bug") || len(s.Sites) != 2 {
		t.Errorf("got %+v", s)
	}
	d.options.Live = live
	if d.sampleSafely(t.Context(), time.Now()); d.current().Waiting != "" {
		t.Errorf("got %+v", d.current())
	}
}
