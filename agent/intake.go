package agent

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	maxPostedWindow = time.Hour
	maxPostedBytes  = 1 << 20
)

// Record adds what something else has measured at this site. On error nothing is added.
func (a *Agent) Record(m *sluicev1.Measurement) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := checkMeasurement(m, a.declared.GetSite()); err != nil {
		return err
	}
	if err := a.admitLocked(m); err != nil {
		return err
	}
	now := a.options.Now()
	window := cmp.Or(time.Duration(m.GetWindow()*float64(time.Second)), a.options.Interval)
	for _, class := range m.GetClasses() {
		if class.Arrivals != nil {
			a.arrivals.tallies[class.GetName()].post(now, float64(class.GetArrivals()), window)
		}
		if class.GetCompletions() == 0 {
			continue
		}
		tally := a.classes.tallies[classKey{class.GetName(), class.GetTask()}]
		tally.completions += uint64(class.GetCompletions())
		tally.errors += uint64(class.GetErrors())
		tally.responseSeconds += class.GetResponseSeconds()
		for resource, seconds := range class.GetServiceSeconds() {
			tally.service.add(resource, seconds)
		}
	}
	for _, work := range m.GetBackground() {
		a.background.tallies[work.GetName()].posted = proto.CloneOf(work)
	}
	return nil
}

// admitLocked makes the tallies that a measurement needs, or none of them.
func (a *Agent) admitLocked(m *sluicev1.Measurement) error {
	classes, arrivals, background := len(a.classes.order), len(a.arrivals.order), len(a.background.order)
	refuse := func(name string) error {
		a.classes.truncate(classes)
		a.arrivals.truncate(arrivals)
		a.background.truncate(background)
		return fmt.Errorf("no room for %.64q: a name may have %d bytes, not all of them spaces, and %d may be undeclared", name, fleet.MaxNameBytes, a.options.MaxClasses)
	}
	for _, class := range m.GetClasses() {
		name, task := class.GetName(), class.GetTask()
		if class.Arrivals != nil && a.arrivals.get(name, name) == nil ||
			class.GetCompletions() > 0 && a.classes.get(classKey{name, task}, name, task) == nil {
			return refuse(name)
		}
	}
	for _, work := range m.GetBackground() {
		if a.background.get(work.GetName(), work.GetName()) == nil {
			return refuse(work.GetName())
		}
	}
	return nil
}

// Intake returns a handler that passes a Measurement, posted as JSON to /v1/measurements, to
// [Agent.Record]. It authenticates nobody, so serve it on loopback.
func (a *Agent) Intake() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1/measurements", func(w http.ResponseWriter, r *http.Request) {
		if status, err := a.takePost(w, r); err != nil {
			http.Error(w, err.Error(), status)
			return
		}
		w.WriteHeader(http.StatusNoContent)
	})
	return mux
}

func (a *Agent) takePost(w http.ResponseWriter, r *http.Request) (status int, err error) {
	// Browsers mark their posts with Origin. A web page has no business steering traffic.
	if r.Header.Get("Origin") != "" {
		return http.StatusForbidden, errors.New("posts from browsers are refused")
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxPostedBytes))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return http.StatusRequestEntityTooLarge, fmt.Errorf("a measurement may have %d bytes", maxPostedBytes)
	} else if err != nil {
		return http.StatusBadRequest, err
	}
	var m sluicev1.Measurement
	if err := protojson.Unmarshal(bytes.TrimPrefix(body, []byte("\uFEFF")), &m); err != nil {
		return http.StatusBadRequest, fmt.Errorf("not a measurement in JSON: %w", err)
	}
	return http.StatusBadRequest, a.Record(&m)
}
