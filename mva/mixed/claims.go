package mixed

import (
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/mva"
	"github.com/sluice-lb/sluice/mva/approx"
)

// Methods names what the network's solutions rest on, in alphabetical order.
func (n *Network) Methods() []string {
	var names []string
	add := func(name string, applies bool) {
		if applies {
			names = append(names, name)
		}
	}
	if method := n.core.Method(); method != approx.Exact {
		names = strings.Split(string(method), "+")
	}
	add("mva", names == nil)
	if n.yielding != nil {
		method := n.yieldingCore.Method()
		add(string(approx.Priority), true)
		add(string(method), method != approx.Exact)
	}
	for j := range n.centres {
		c := &n.centres[j]
		add("breakdowns", c.fails() && !c.Restart)
		add("restarts", c.fails() && c.Restart)
		add(string(approx.Diffusion), c.bursty)
	}
	add("norton", n.hasOpenPools())
	slices.Sort(names)
	return slices.Compact(names)
}

func (n *Network) hasOpenPools() bool {
	return slices.ContainsFunc(n.kinds, func(k kind) bool { return len(k.Takes) > 0 })
}

// isProductForm reports whether the centre leaves a product-form network so.
func (c *centre) isProductForm() bool {
	plain := c.residual() == 1 && !c.PerClass && !c.bursty && !c.stalls() && !c.ranked
	return plain || !c.hasOpen && !c.hasClosed
}

// ProductForm reports whether the network has product form, so that Poisson streams leave it as they came.
func (n *Network) ProductForm() bool {
	return len(n.spec.Pools) == 0 && n.yielding == nil && !slices.ContainsFunc(n.centres, func(c centre) bool { return !c.isProductForm() })
}

// Exact reports whether solutions are free of approximation.
func (n *Network) Exact() bool {
	for j := range n.centres {
		if !n.centres[j].isProductForm() && !n.isLoneQueue(j) {
			return false
		}
	}
	return n.core.Exact() && n.yielding == nil && !n.hasOpenPools()
}

// isLoneQueue reports whether a centre is an M/G/1 queue that the formulas solve exactly.
func (n *Network) isLoneQueue(j int) bool {
	c := &n.centres[j]
	if c.Servers != 1 || c.bursty || c.hasClosed || !c.FCFS && c.SCV != 1 || c.ranked && c.fails() {
		return false
	}
	demand := 0.0
	for _, s := range slices.Concat(n.spec.Streams, n.spec.Movable) {
		if s.Demands[j] == 0 {
			continue
		}
		if !c.PerClass && demand > 0 && s.Demands[j] != demand {
			return false
		}
		demand = s.Demands[j]
		for other, elsewhere := range s.Demands {
			if other != j && elsewhere > 0 && !n.centres[other].isDelay() {
				return false
			}
		}
	}
	return true
}

// Convex reports whether every cost is known to be convex in the load.
func (n *Network) Convex() bool {
	return len(n.coordinates) == len(n.centres) && n.yielding == nil && !n.hasOpenPools() && !slices.ContainsFunc(n.centres, func(c centre) bool {
		pooled := c.Servers > 1 && (c.PerClass || c.stalls())
		return !c.isDelay() && (pooled || c.hasClosed || c.Curve != nil || c.Propagation > 0 || c.bursty || c.ranked)
	})
}

// Moments returns the first three moments of each centre's queue length, or nil if they are not known exactly.
func (n *Network) Moments(load []float64) ([]mva.Moments, error) {
	at, err := n.stateOf(load)
	if err != nil || !n.ProductForm() {
		return nil, err
	}
	return n.core.Moments(n.coreLoad(at))
}
