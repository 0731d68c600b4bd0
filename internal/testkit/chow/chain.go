package chow

// chain is a Markov chain whose states are numbered so that no move goes further than band.
type chain struct {
	band int
	// rates[from][band+to-from] is the rate of a move.
	rates [][]float64
}

func newChain(states, band int) *chain {
	c := &chain{band: band, rates: make([][]float64, states)}
	for i := range c.rates {
		c.rates[i] = make([]float64, 2*band+1)
	}
	return c
}

func (c *chain) rate(from, to int) *float64 { return &c.rates[from][c.band+to-from] }

// stationary is the elimination of Grassmann, Taksar and Heyman, which never subtracts. Every state
// must be able to reach state 0. It uses up the chain.
func (c *chain) stationary() []float64 {
	down := make([]float64, len(c.rates))
	for k := len(c.rates) - 1; k > 0; k-- {
		low := max(0, k-c.band)
		onward := c.rates[k][c.band+low-k : c.band]
		for _, rate := range onward {
			down[k] += rate
		}
		for i := low; i < k; i++ {
			if through := *c.rate(i, k) / down[k]; through > 0 {
				into := c.rates[i][c.band+low-i:]
				for j, rate := range onward {
					into[j] += through * rate
				}
			}
		}
	}
	chances, total := make([]float64, len(c.rates)), 1.0
	chances[0] = 1
	for k := 1; k < len(chances); k++ {
		for i := max(0, k-c.band); i < k; i++ {
			chances[k] += chances[i] * *c.rate(i, k) / down[k]
		}
		total += chances[k]
	}
	for k := range chances {
		chances[k] /= total
	}
	return chances
}
