package sizing

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	checkNone       = sluicev1.SizingCheck_SIZING_CHECK_NONE
	checkChain      = sluicev1.SizingCheck_SIZING_CHECK_MARKOV_CHAIN
	checkMVA        = sluicev1.SizingCheck_SIZING_CHECK_MVA
	checkSimulation = sluicev1.SizingCheck_SIZING_CHECK_SIMULATION

	// lavish is how many times faster than its load needs a server is taken to be at a ceiling.
	lavish = 1e4
)

// RatesOptions adjust Rates. The zero value is a good choice.
type RatesOptions struct {
	Method sluicev1.SizingMethod
}

// performance is what some rates achieve, and how that is known.
type performance struct {
	throughput    float64
	responseTimes []float64
	// noise is the half-width of the throughput's confidence interval, over the throughput.
	noise     float64
	check     sluicev1.SizingCheck
	checkedBy string
}

// solution is an optimum. Its sensitivities are derivatives of the Lagrangian, in money.
type solution struct {
	choice
	performance
	throughputCost    float64
	boundCosts        []float64
	approximatePrices bool
}

// designer answers the three questions on one model of the system.
type designer interface {
	// cheapest may fail with a ceilingError.
	cheapest(throughput float64) (solution, error)
	// fastest needs a budget that covers the lowest rates.
	fastest(budget float64) (solution, error)
	// promptest needs a budget that covers least, the cheapest design for the throughput.
	promptest(throughput, budget float64, least solution) (solution, error)
}

// ceilingError holds the performance of the fastest system.
type ceilingError struct{ performance }

func (e ceilingError) Error() string {
	return fmt.Sprintf("no budget is enough: the ceiling on throughput is %.6g", e.throughput)
}

// Rates answers a problem's question. A target out of reach is an answer and not an error:
// the design then has Unreachable set. The same input always gives the same design.
func Rates(ctx context.Context, problem *sluicev1.SizingProblem, options RatesOptions) (*sluicev1.Design, error) {
	return contain.Value("sizing the rates", func() (*sluicev1.Design, error) {
		design, err := designRates(ctx, problem, options)
		if err == nil && !isSound(design) {
			return nil, invalid(errors.New("the design is beyond the precision of the arithmetic; " + tooFarApart))
		}
		return design, err
	})
}

const tooFarApart = "check for visits, times, rates or costs that are many orders of magnitude apart"

// isSound reports whether a design's figures can be. Each is a ratio of a problem's numbers, which may span more digits than there are.
func isSound(d *sluicev1.Design) bool {
	figures := []float64{d.GetCost(), d.GetThroughput(), d.GetThroughputError(), d.GetUnreachable().GetMaxThroughput(), d.GetUnreachable().GetMinBudget()}
	figures = slices.AppendSeq(slices.AppendSeq(figures, maps.Values(d.GetRates())), maps.Values(d.GetResponseTimes()))
	for _, price := range slices.AppendSeq([]float64{d.GetShadowPrices().GetBudget(), d.GetShadowPrices().GetThroughput()}, maps.Values(d.GetShadowPrices().GetRateBounds())) {
		figures = append(figures, math.Abs(price))
	}
	return !slices.ContainsFunc(figures, func(x float64) bool { return !(x >= 0 && x <= math.MaxFloat64) })
}

func designRates(ctx context.Context, problem *sluicev1.SizingProblem, options RatesOptions) (*sluicev1.Design, error) {
	if err := schemafile.Check(checkOf(problem)); err != nil {
		return nil, invalid(err)
	}
	q := question{problem: problem, method: sluicev1.SizingMethod_SIZING_METHOD_CHECKED, formula: formula{system: newSystem(problem)}}
	q.watch = contain.NewWatch(ctx, 0)
	q.watched = slices.IndexFunc(q.servers, func(v server) bool { return v.name == problem.GetMinResponse().GetServer() })
	switch options.Method {
	case sluicev1.SizingMethod_SIZING_METHOD_AKYILDIZ_LIU:
		q.method, q.published = options.Method, true
		return q.answer(asPublished{q.formula})
	case sluicev1.SizingMethod_SIZING_METHOD_UNSPECIFIED, sluicev1.SizingMethod_SIZING_METHOD_CHECKED:
	default:
		return nil, invalid(fmt.Errorf("unknown method %v", options.Method))
	}
	if q.transitions() <= optimizedTransitions {
		design, err := q.answer(&onChain{q.formula, newChain(ctx, q.system)})
		if !errors.Is(err, errUnsettled) {
			return design, err
		}
	}
	return q.answer(newCorrected(ctx, q.formula))
}

type question struct {
	formula
	problem *sluicev1.SizingProblem
	method  sluicev1.SizingMethod
}

func (q question) answer(d designer) (*sluicev1.Design, error) {
	switch {
	case q.problem.GetMinCost() != nil:
		s, err := d.cheapest(q.problem.GetMinCost().GetThroughput())
		if err != nil {
			return q.orCeiling(err)
		}
		design := q.design(s, 1)
		design.ShadowPrices.Throughput = proto.Float64(s.throughputCost)
		return design, nil
	case q.problem.GetMaxThroughput() != nil:
		return q.maxThroughput(d, q.problem.GetMaxThroughput().GetBudget())
	default:
		return q.minResponse(d, q.problem.GetMinResponse().GetThroughput(), q.problem.GetMinResponse().GetBudget())
	}
}

// affords reports whether a budget leaves every server a rate that is allowed and positive.
func (s *system) affords(budget float64) bool {
	bottom := s.minRates()
	return s.cost(bottom) < budget || s.cost(bottom) == budget && floats.Min(bottom) > 0
}

func (q question) maxThroughput(d designer, budget float64) (*sluicev1.Design, error) {
	if !q.affords(budget) {
		least := q.cost(q.minRates())
		return q.unreachable(performance{check: checkNone}, &sluicev1.Unreachable{
			Reason: fmt.Sprintf("the budget is too small: the lowest rates allowed cost %.6g", least), MinBudget: &least,
		}), nil
	}
	s, err := d.fastest(budget)
	if err != nil {
		return nil, err
	}
	worth := s.worthOfMoney(s.throughputCost)
	design := q.design(s, -worth)
	design.ShadowPrices.Budget = &worth
	return design, nil
}

func (q question) minResponse(d designer, throughput, budget float64) (*sluicev1.Design, error) {
	s, err := d.cheapest(throughput)
	if err != nil {
		return q.orCeiling(err)
	}
	if least := q.cost(s.rates); least > budget {
		var most solution
		if q.affords(budget) {
			if most, err = d.fastest(budget); err != nil {
				return nil, err
			}
		}
		return q.unreachable(s.performance, &sluicev1.Unreachable{
			Reason:        fmt.Sprintf("the budget is too small: its ceiling on throughput is %.6g, and %.6g costs %.6g", most.throughput, throughput, least),
			MaxThroughput: &most.throughput, MinBudget: &least,
		}), nil
	}
	if len(q.servers) == 1 {
		// A lone server holds every job, so the throughput leaves nothing to choose.
		s.binds, s.delayPrice, s.throughputCost, s.boundCosts = false, 1, -s.responseTimes[0]/throughput, []float64{0}
	} else if s, err = d.promptest(throughput, budget, s); err != nil {
		return nil, err
	}
	// Money with nothing left to buy has a vast delayPrice, and the other prices are still ratios to it.
	worth := 0.0
	if s.delayPrice > 0 {
		worth = 1 / s.delayPrice
	}
	design := q.design(s, worth)
	design.ShadowPrices.Throughput = proto.Float64(s.throughputCost * worth)
	design.ShadowPrices.Budget = proto.Float64(0 - s.worthOfMoney(s.delayPrice))
	return design, nil
}

// worthOfMoney is what a unit of budget buys of something with the given price.
func (s solution) worthOfMoney(price float64) float64 {
	if !s.binds || price == 0 {
		return 0
	}
	return 1 / price
}

func (q question) orCeiling(err error) (*sluicev1.Design, error) {
	ceiling, ok := errors.AsType[ceilingError](err)
	if !ok {
		return nil, err
	}
	if !q.published && math.IsInf(floats.Max(q.maxRates()), 1) {
		ceiling.checkedBy += fmt.Sprintf("; servers with no max_rate ran %g times as fast as their load needs", float64(lavish))
	}
	return q.unreachable(ceiling.performance, &sluicev1.Unreachable{Reason: ceiling.Error(), MaxThroughput: &ceiling.throughput}), nil
}

func (q question) unreachable(p performance, why *sluicev1.Unreachable) *sluicev1.Design {
	return &sluicev1.Design{Method: q.method, Check: p.check, CheckedBy: p.checkedBy, Unreachable: why}
}

// design describes a solution. One unit of money lost changes the optimum by perMoney.
func (q question) design(s solution, perMoney float64) *sluicev1.Design {
	design := &sluicev1.Design{
		Cost: q.cost(s.rates), Throughput: s.throughput, Rates: map[string]float64{}, ResponseTimes: map[string]float64{},
		Method: q.method, Check: s.check, CheckedBy: s.checkedBy, Exact: s.check == checkChain || s.check == checkMVA,
		ShadowPrices: &sluicev1.ShadowPrices{RateBounds: map[string]float64{}, Approximate: s.approximatePrices},
	}
	if s.check == checkSimulation {
		design.ThroughputError = proto.Float64(s.noise * s.throughput)
	}
	for i, v := range q.servers {
		design.Rates[v.name], design.ResponseTimes[v.name] = s.rates[i], s.responseTimes[i]
		if price := s.boundCosts[i] * perMoney; math.Abs(price) > 0 {
			design.ShadowPrices.RateBounds[v.name] = price
		}
	}
	return design
}

// lavishRates stand for the highest rates, with some that are finite in place of those with no bound.
func (s *system) lavishRates(throughput float64) []float64 {
	if limit := floats.Min(s.each(func(_ int, v *server) float64 { return v.maxRate / v.visits })); s.isBounded() {
		throughput = limit
	}
	rates := s.ratesFor(lavish * throughput)
	for i, v := range s.servers {
		if !math.IsInf(v.maxRate, 1) {
			rates[i] = v.maxRate
		}
	}
	return rates
}
