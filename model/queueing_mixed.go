package model

import (
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/mva"
	"github.com/sluice-lb/sluice/mva/approx"
	"github.com/sluice-lb/sluice/mva/mixed"
)

// beyondProductForm predicts a station that has no product form, or that is too large to solve exactly.
type beyondProductForm struct {
	placement
	fleet       *compiledFleet
	spec        mixed.Spec
	network     *mixed.Network
	throughputs []float64
}

func describeBeyondProductForm(f *compiledFleet, s *station, options approx.Options) *beyondProductForm {
	options.Checkpoint = f.checkpoint
	b := &beyondProductForm{fleet: f, spec: mixed.Spec{Options: options}}
	b.placement = s.place(&b.spec, len(s.resources))
	for _, j := range s.jobs(f.model) {
		f.watch.Check()
		b.spec.Movable = append(b.spec.Movable, b.stream(f, j))
	}
	return b
}

func newBeyondProductForm(f *compiledFleet, s *station, options approx.Options) (*beyondProductForm, error) {
	b := describeBeyondProductForm(f, s, options)
	var err error
	if b.network, err = mixed.NewNetwork(b.spec); err == nil {
		b.throughputs, err = b.network.Nominal()
	}
	return b, err
}

func (b *beyondProductForm) coordinates() (bounds []flowdev.Resource) {
	for _, c := range b.network.Coordinates() {
		bounds = append(bounds, flowdev.Resource{Base: c.Base, Capacity: c.Capacity})
	}
	return bounds
}

func (b *beyondProductForm) nominal() []float64 { return b.throughputs }

func (b *beyondProductForm) extraUses(j job, use func(int, float64)) {
	b.network.Uses(b.stream(b.fleet, j), use)
}

func (b *beyondProductForm) traits() traits {
	n := b.network
	t := traits{methods: n.Methods(), exact: n.Exact(), productForm: n.ProductForm(), convex: n.Convex(), work: n.CostWork()}
	if len(n.Coordinates()) > len(b.resources) {
		t.units = b.typicalLoad()
	}
	for _, pool := range b.site.GetPools() {
		t.curvedLimits = append(t.curvedLimits, pool.GetName())
	}
	return t
}

// typicalLoad is that of all the movable work that may come.
func (b *beyondProductForm) typicalLoad() []float64 {
	load := make([]float64, len(b.network.Coordinates()))
	for _, stream := range b.spec.Movable {
		rate := max(stream.Rate, limitSlowest)
		floats.AddScaled(load[:len(stream.Demands)], rate, stream.Demands)
		b.network.Uses(stream, func(coordinate int, amount float64) { load[coordinate] += rate * amount })
	}
	return load
}

// settlesUnderLoad reports whether the solver converges at some fair and heavy loads.
func (b *beyondProductForm) settlesUnderLoad() bool {
	typical, full := b.typicalLoad(), math.Inf(1)
	for i, c := range b.network.Coordinates() {
		if typical[i] > 0 {
			full = min(full, (c.Capacity-c.Base)/typical[i])
		}
	}
	for _, fill := range []float64{0.3, 0.6, 0.8, 0.95} {
		load := b.network.Base()
		floats.AddScaled(load, fill*full, typical)
		if solution, err := b.network.Solve(load); err == nil && !solution.Converged {
			return false
		}
	}
	return true
}

func (b *beyondProductForm) cost(load []float64, weights mva.Weights, gradient, hessian []float64) (float64, error) {
	return b.network.Cost(load, weights, gradient, hessian)
}

func (b *beyondProductForm) solve(load []float64) (*steadyState, error) {
	solution, err := b.network.Solve(load)
	if err != nil {
		return nil, err
	}
	state := b.read(solution)
	state.times = solution.Times
	return state, nil
}

func (b *beyondProductForm) moments(load []float64) ([]mva.Moments, error) {
	return b.network.Moments(load)
}
