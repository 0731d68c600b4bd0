package model

import (
	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/mva"
)

// guarded is a station's method, with the station named in any panic.
type guarded struct {
	queueing
	what, site string
}

func (g *guarded) extraUses(j job, use func(coordinate int, amount float64)) {
	defer contain.Blame(g.what, g.site)
	g.queueing.extraUses(j, use)
}

func (g *guarded) cost(load []float64, weights mva.Weights, gradient, hessian []float64) (float64, error) {
	defer contain.Blame(g.what, g.site)
	return g.queueing.cost(load, weights, gradient, hessian)
}

func (g *guarded) solve(load []float64) (*steadyState, error) {
	defer contain.Blame(g.what, g.site)
	return g.queueing.solve(load)
}

func (g *guarded) moments(load []float64) ([]mva.Moments, error) {
	defer contain.Blame(g.what, g.site)
	return g.queueing.moments(load)
}
