// Package dashboard is the optimizer's web page: flows, utilization, predicted and measured
// delay, agents, the reasons for recent tables, and a what-if form.
//
// A [Dashboard] is an http.Handler. [Dashboard.Run] samples the fleet in the background and
// requests read the latest sample, so open pages cost the control loop next to nothing.
// The page's files are embedded, and its script puts names into the document only as text.
package dashboard

import (
	"context"
	"embed"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/format/editspec"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/render/plot"
	"github.com/sluice-lb/sluice/internal/server/queries"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const maxFormBytes = 64 << 10

//go:embed assets
var assets embed.FS

// Options configure a Dashboard.
type Options struct {
	Live    func() queries.Snapshot
	Compare func(context.Context, *sluicev1.CompareRequest) (*sluicev1.CompareResponse, error)
	// Contain calls work, and returns a panic in it as an error. Nil means [contain.Run], which tells nobody.
	Contain func(what string, work func() error) error
	// Hosts are the names by which the page may be reached, beyond loopback and the listener's own address.
	Hosts []string
}

// Dashboard serves the page.
type Dashboard struct {
	options Options
	routes  *http.ServeMux

	mu     sync.Mutex // guards the fields below
	latest *sample    // replaced, never changed
	timed  map[workKey]timing
}

// New returns a dashboard that has no figures until it is run.
func New(options Options) *Dashboard {
	if options.Contain == nil {
		options.Contain = contain.Run
	}
	d := &Dashboard{options: options, routes: http.NewServeMux(), latest: &sample{}, timed: map[workKey]timing{}}
	d.routes.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, assets, "assets/page.html") })
	d.routes.Handle("GET /assets/{file}", http.FileServerFS(assets))
	d.routes.HandleFunc("GET /api/state", d.serveState)
	d.routes.HandleFunc("GET /api/sites.csv", d.serveSites)
	d.routes.HandleFunc("POST /api/whatif", d.serveWhatIf)
	return d
}

func (d *Dashboard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	setSecurityHeaders(w.Header())
	if err := checkSource(r, d.options.Hosts); err != nil {
		http.Error(w, err.Error(), http.StatusForbidden)
		return
	}
	d.routes.ServeHTTP(w, r)
}

func (d *Dashboard) current() *sample {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.latest
}

func (d *Dashboard) serveState(w http.ResponseWriter, r *http.Request) {
	s := d.current()
	body, err := json.Marshal(struct {
		*sample
		Flows diagram         `json:"flows"`
		Kinds []editspec.Kind `json:"kinds"`
	}{s, s.diagram(r.FormValue("class"), r.FormValue("place")), editspec.Kinds})
	writeJSON(w, body, err)
}

func writeJSON(w http.ResponseWriter, body []byte, err error) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(body)
}

func (d *Dashboard) serveSites(w http.ResponseWriter, _ *http.Request) {
	optional := func(x *float64) plot.Cell {
		if x == nil {
			return plot.Number(math.NaN())
		}
		return plot.Number(*x)
	}
	var rows [][]plot.Cell
	for _, s := range d.current().Sites {
		rows = append(rows, []plot.Cell{
			plot.Text(s.Name), plot.Text(s.Zone), plot.Number(s.Rate), plot.Text(s.Resource),
			optional(s.Predicted), optional(s.Measured), plot.Text(s.Agent), optional(s.Age),
		})
	}
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	w.Header().Set("Content-Disposition", `attachment; filename="sites.csv"`)
	_ = plot.CSV(w, []string{"site", "zone", "rate", "resource", "predicted_utilization", "measured_utilization", "agent", "report_age"}, rows)
}

var httpStatuses = map[codes.Code]int{
	codes.InvalidArgument: http.StatusBadRequest, codes.FailedPrecondition: http.StatusConflict,
	codes.ResourceExhausted: http.StatusTooManyRequests, codes.DeadlineExceeded: http.StatusGatewayTimeout,
}

func (d *Dashboard) serveWhatIf(w http.ResponseWriter, r *http.Request) {
	var form []struct{ Kind, Text string }
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxFormBytes)).Decode(&form); err != nil {
		http.Error(w, "want a JSON list of edits: "+err.Error(), http.StatusBadRequest)
		return
	}
	scenario := &sluicev1.Scenario{}
	for _, line := range form {
		edit, err := editspec.Parse(line.Kind, line.Text)
		if err != nil {
			http.Error(w, fmt.Sprintf("%s %q: %v", line.Kind, line.Text, err), http.StatusBadRequest)
			return
		}
		scenario.Edits = append(scenario.Edits, edit)
	}
	response, err := d.options.Compare(r.Context(), &sluicev1.CompareRequest{Scenario: scenario})
	if err != nil {
		code, known := httpStatuses[status.Code(err)]
		if !known {
			code = http.StatusInternalServerError
		}
		http.Error(w, status.Convert(err).Message(), code)
		return
	}
	// The page shows neither rows nor work, which are most of a large fleet's answer.
	c := response.GetComparison()
	for _, plan := range []*sluicev1.Plan{c.GetBaseline(), c.GetUnbalanced(), c.GetRebalanced()} {
		plan.Routing = nil
		for _, site := range plan.GetSites() {
			site.Work, site.Background = nil, nil
		}
	}
	body, err := schemafile.JSON(c)
	writeJSON(w, body, err)
}
