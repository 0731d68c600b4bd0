package mixed

import (
	"math"

	"github.com/sluice-lb/sluice/internal/numeric/differences"
	"github.com/sluice-lb/sluice/mva/approx"
)

// Estimate returns the arithmetic operations in one solution of a network, and its number of
// coordinates, at a small part of the cost of preparing it.
func Estimate(spec Spec) (work float64, coordinates int, err error) {
	n, err := layOut(spec)
	if err != nil {
		return 0, 0, err
	}
	if n.yielding != nil {
		// Only the lengths of the rates matter here.
		yielding := n.yieldingSpec(func(j, jobs int) []float64 {
			return (&Centre{Servers: min(jobs, n.centres[j].Servers)}).newService().rates
		})
		if n.yieldingCore, err = approx.NewNetwork(yielding, n.spec.Options); err != nil {
			return 0, 0, err
		}
	}
	return n.Work(), len(n.coordinates), nil
}

// Work estimates the arithmetic operations in one solution.
func (n *Network) Work() float64 {
	work := n.core.Work() + 1000*float64(len(n.centres))
	for j := range n.centres {
		if c := &n.centres[j]; n.needsService(c) {
			work += c.tableWork() * float64(1+len(n.spec.Streams)/streamsPerTable)
		}
	}
	if n.yielding != nil {
		work += n.yieldingCore.Work()
	}
	for _, pool := range n.spec.Pools {
		tokens, parts := float64(min(pool.Tokens, 1000)), float64(len(pool.Centres)+len(pool.Inner))
		work += tokens * parts * (200 + tokens*parts)
		for _, j := range pool.Centres {
			// Each number of holders takes a pass over the rates.
			length := n.centres[j].tableLength()
			work += 5 * length * min(length, float64(pool.Tokens))
		}
	}
	return work
}

// streamsPerTable is how many streams add as much work at a centre as it has without them.
const streamsPerTable = 4

func (c *centre) tableLength() float64 { return float64(max(c.Servers, len(c.Curve))) }

// tableWork is that of going over a centre's rates, and over the likely numbers of its servers that work.
func (c *centre) tableWork() float64 {
	work := 30 * c.tableLength()
	if c.fails() && !c.Restart {
		// The chances reach some twelve standard deviations either way.
		spread := math.Sqrt(c.tableLength() * c.availability() * (1 - c.availability()))
		work += 200 * min(c.tableLength()+1, 24*spread+12)
	}
	return work
}

// CostWork estimates the arithmetic operations in one cost with its Hessian.
func (n *Network) CostWork() float64 { return n.Work() * differences.Evaluations(len(n.coordinates)) }
