package model

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/mva/approx"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// A search solves a site some hundreds of times, and several times that if it must take differences.
// These bounds on the arithmetic in one solution keep it to seconds.
const (
	exactBudget       = 1e8
	approximateBudget = 2e7
	// quickBudget is for a site that asks to be approximated.
	quickBudget = 2e6
	// Sites with chains share fleetBudget, but each has leastBudget.
	fleetBudget, leastBudget = 6e7, 3e5
)

var solverOf = map[sluicev1.Method]approx.Method{
	sluicev1.Method_METHOD_MVA:        approx.Exact,
	sluicev1.Method_METHOD_SCHWEITZER: approx.Schweitzer,
	sluicev1.Method_METHOD_LINEARIZER: approx.Linearizer,
	sluicev1.Method_METHOD_CLUSTERING: approx.Clustering,
	sluicev1.Method_METHOD_MARIE:      approx.Marie,
	sluicev1.Method_METHOD_CLASS_FCFS: approx.ClassFCFS,
}

// ParseMethod returns the method with a name such as "linearizer". The empty name leaves the choice to the model.
func ParseMethod(name string) (sluicev1.Method, error) {
	word := strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
	number, known := sluicev1.Method_value["METHOD_"+word]
	switch {
	case word == "EXACT":
		return sluicev1.Method_METHOD_MVA, nil
	case word != "" && (!known || number == 0):
		return 0, fmt.Errorf("unknown method %q; use auto, mva, schweitzer, linearizer, clustering, marie or class-fcfs", name)
	}
	return sluicev1.Method(number), nil
}

// chooseQueueing picks a station's method: the exact one where it applies and is affordable or asked for.
func (f *compiledFleet) chooseQueueing(s *station) (queueing, error) {
	if s.site.GetLayered() != nil {
		return newLayeredSite(f, s)
	}
	exact, options, err := f.chooseSolver(s)
	if err != nil {
		return nil, err
	}
	if exact != nil {
		return exact, exact.findNominal()
	}
	beyond, err := newBeyondProductForm(f, s, options)
	// Marie's iteration can fail where open work meets a queue that chains keep full.
	if err == nil && options.Method == approx.Automatic && !s.site.GetApproximate() && slices.Contains(beyond.network.Methods(), string(approx.Marie)) && !beyond.settlesUnderLoad() {
		beyond, err = newBeyondProductForm(f, s, approx.Options{Method: approx.Linearizer})
	}
	return beyond, unsolvable(err)
}

// chooseSolver returns a station's exact network, or else the options under which to approximate it.
func (f *compiledFleet) chooseSolver(s *station) (*productForm, approx.Options, error) {
	options := approx.Options{Budget: f.budget}
	if hasChains(s.site) {
		options.Method = f.solver
	}
	if s.site.GetApproximate() && options.Method == approx.Automatic && hasChains(s.site) {
		return nil, approx.Options{Budget: min(f.budget, quickBudget)}, nil
	}
	forced := options.Method == approx.Exact
	if s.isPlain() && !f.bursty && (options.Method == approx.Automatic || forced) {
		exact, err := newProductForm(s, f.checkpoint)
		switch {
		case err == nil && (forced || exact.network.Work() <= exactBudget):
			return exact, options, nil
		case forced || err != nil && !errors.Is(err, ErrTooLarge):
			return nil, options, err
		}
	}
	return nil, options, nil
}

func hasChains(site *sluicev1.Site) bool {
	return slices.ContainsFunc(site.GetBackground(), func(work *sluicev1.Background) bool { return work.GetPopulation() > 0 })
}

// budgetOf returns the arithmetic that an approximate solution of one site may take.
func budgetOf(m *sluicev1.Model) float64 {
	sharing := 0.0
	for _, site := range m.GetSites() {
		if hasChains(site) {
			sharing++
		}
	}
	return min(max(fleetBudget/sharing, leastBudget), approximateBudget)
}

// unsolvable turns a solver's refusal of a network into a mistake in the model.
func unsolvable(err error) error {
	if err == nil || errors.Is(err, ErrTooLarge) {
		return err
	}
	return &InvalidError{Mistakes: []Mistake{{Message: err.Error()}}}
}

// isPlain reports whether the station is just servers and chains, in product form.
func (s *station) isPlain() bool {
	return len(s.site.GetPools()) == 0 && !slices.ContainsFunc(s.resources, isSpecial) &&
		!slices.ContainsFunc(s.site.GetBackground(), func(work *sluicev1.Background) bool {
			return fleet.Rank(work) != 0 || fleet.StreamSCV(work) != 1
		})
}

func isSpecial(r *sluicev1.Resource) bool {
	return fleet.ServesInOneVisit(r) || r.GetMttr() > 0 || len(r.GetThroughputCurve()) > 0
}

func isBursty(class *sluicev1.Class) bool { return fleet.ArrivalSCV(class) != 1 }
