package model

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/mva"
	"github.com/sluice-lb/sluice/mva/mixed"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// station is one queueing network: a site or a link. Its loads are those of one replica.
type station struct {
	// site is nil for a link.
	site      *sluicev1.Site
	resources []*sluicev1.Resource
	replicas  float64
	// index is the position among the fleet's stations.
	index int

	// queueing is the method, guarded.
	queueing, method queueing
	traits
	// bounds has an entry for each coordinate of the load, and first is the index of the first among all the fleet's.
	bounds []flowdev.Resource
	first  int
	// firstCurved is the index of the first curved limit among all the fleet's.
	firstCurved int
	// base is the load of the open background, and baseRate its arrival rate.
	base     []float64
	baseRate float64
	// weights make the cost that of all replicas in the objective.
	weights mva.Weights
	// failure is the last error that the search met here.
	failure error
}

func (s *station) String() string {
	if s.site == nil {
		return "link " + strconv.Quote(s.resources[0].GetName())
	}
	return "site " + strconv.Quote(s.site.GetName())
}

// explain names the station in an error, which may be nil.
func (s *station) explain(err error) error {
	if invalid, ok := errors.AsType[*InvalidError](err); ok {
		invalid.Mistakes[0].Path = s.String()
	} else if err != nil {
		return fmt.Errorf("%s: %w", s, err)
	}
	return err
}

func (s *station) prepare(f *compiledFleet) error {
	guard := &guarded{what: "solving " + s.String(), site: s.site.GetName()}
	defer contain.Blame(guard.what, guard.site)
	var err error
	if s.method, err = f.chooseQueueing(s); err != nil {
		return s.explain(err)
	}
	guard.queueing, s.queueing = s.method, guard
	s.traits, s.bounds = s.queueing.traits(), s.queueing.coordinates()
	s.base = make([]float64, len(s.bounds))
	for i, bound := range s.bounds {
		s.base[i] = bound.Base
	}
	s.weights = mva.Weights{Open: s.replicas * f.objective.searchOpen(), Chains: slices.Clone(s.queueing.nominal())}
	for k, work := range s.site.GetBackground() {
		s.baseRate += work.GetRate()
		s.weights.Chains[k] *= s.replicas * f.objective.background
	}
	return nil
}

func (s *station) serviceTimes(demands map[string]float64) []float64 {
	times := make([]float64, len(s.resources))
	for j, resource := range s.resources {
		times[j] = demands[resource.GetName()] / fleet.Speed(resource)
	}
	return times
}

// jobs lists the movable work that may come to the station.
func (s *station) jobs(m *sluicev1.Model) (jobs []job) {
	if s.site == nil {
		return s.transfers(m)
	}
	for i, class := range m.GetClasses() {
		for t, task := range fleet.Tasks(class) {
			if demands, runsHere := fleet.DemandsAt(task.GetDemands(), s.site); runsHere {
				jobs = append(jobs, job{i, t, s.serviceTimes(demands)})
			}
		}
	}
	return jobs
}

func (s *station) transfers(m *sluicev1.Model) (jobs []job) {
	var times []float64
	for _, route := range m.GetRoutes() {
		if demand := route.GetDemands()[s.resources[0].GetName()]; demand > 0 {
			times = append(times, demand/fleet.Speed(s.resources[0]))
		}
	}
	slices.Sort(times)
	for _, time := range slices.Compact(times) {
		for i, class := range m.GetClasses() {
			jobs = append(jobs, job{class: i, demands: []float64{s.occupancy(fleet.Transfer(class) * time)}})
		}
	}
	return jobs
}

// occupancy is the part of a link's capacity that is taken by a job that sends for so long.
func (s *station) occupancy(seconds float64) float64 {
	if seconds == 0 {
		return 0
	}
	return seconds + mixed.ChannelOverhead*s.resources[0].GetPropagationDelay()
}

// hasExtras reports whether the load has coordinates beyond those of the resources.
func (s *station) hasExtras() bool { return len(s.bounds) > len(s.resources) }

// appendExtras appends a job's uses of those coordinates.
func (s *station) appendExtras(uses []flowdev.Use, j job) []flowdev.Use {
	s.queueing.extraUses(j, func(coordinate int, amount float64) {
		uses = append(uses, flowdev.Use{Resource: s.first + coordinate, Amount: amount / s.replicas})
	})
	return uses
}

func (s *station) own(byCoordinate []float64) []float64 {
	return byCoordinate[s.first : s.first+len(s.bounds)]
}

// Evaluate implements flowdev.Cost.
func (s *station) Evaluate(load, gradient, hessian []float64) float64 {
	cost, err := s.queueing.cost(load, s.weights, gradient, hessian)
	if err != nil {
		s.failure = err
		return math.Inf(1)
	}
	if s.units != nil && hessian != nil {
		dropNegativeCurvature(hessian, s.units)
	}
	return cost
}

// cost is Evaluate with the objective's own weight for open jobs.
func (s *station) cost(load []float64, openWeight float64, gradient []float64) (float64, error) {
	return s.queueing.cost(load, mva.Weights{Open: s.replicas * openWeight, Chains: s.weights.Chains}, gradient, nil)
}
