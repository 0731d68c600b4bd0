package estimate

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
)

const (
	// ridge keeps the equations solvable when columns, scaled to length 1, coincide.
	ridge = 1e-11
	// leastNoise is the precision, as a share of an observation, beyond which no counter is believed.
	leastNoise = 0.002
	// Intervals are joined in pairs if successive residuals have a correlation below straddling,
	// unless that multiplies a standard error by more than coarseLoss.
	straddling, coarseLoss = -0.2, 1.25
)

// fit is a solved regression.
type fit struct {
	demands, errors []float64 // by kind; a kind with no jobs has 0 and infinity
	background      float64
	noise           float64 // the standard deviation of one observation
	seconds         float64 // covered by all of them
	alike           float64 // the correlation of successive residuals
}

// regress returns nil if there are too few observations.
//
// A job that runs in one interval and ends in the next makes one too busy for its counts and the
// other too idle, and demands come out low. Residuals then alternate, and longer intervals cure it.
func regress(history []Observation) *fit {
	f := solve(history)
	if f == nil || f.alike > straddling {
		return f
	}
	var pairs []Observation
	for i := len(history)%2 + 1; i < len(history); i += 2 {
		a, b := history[i-1], history[i]
		pairs = append(pairs, Observation{a.Seconds + b.Seconds, a.Busy + b.Busy, floats.AddTo(make([]float64, len(a.Counts)), a.Counts, b.Counts)})
	}
	coarse := regress(pairs)
	if coarse == nil {
		return f
	}
	for kind, standardError := range coarse.errors {
		if standardError > coarseLoss*f.errors[kind] {
			return f
		}
	}
	coarse.noise = max(coarse.noise, f.noise) // misses are judged on single observations
	return coarse
}

func solve(history []Observation) *fit {
	kinds := len(history[0].Counts)
	f := &fit{demands: make([]float64, kinds), errors: make([]float64, kinds)}
	busy := make([]float64, len(history))
	columns := make([][]float64, kinds+1) // the last is the background's
	for i, o := range history {
		busy[i] = o.Busy
		for kind, count := range o.Counts {
			columns[kind] = append(columns[kind], count)
		}
		columns[kinds] = append(columns[kinds], o.Seconds)
	}
	f.seconds = floats.Sum(columns[kinds])
	var terms []int
	lengths := make([]float64, kinds+1)
	for term, column := range columns {
		if lengths[term] = floats.Norm(column, 2); lengths[term] > 0 {
			floats.Scale(1/lengths[term], column)
			terms = append(terms, term)
		} else {
			f.errors[term] = math.Inf(1)
		}
	}
	freedom := float64(len(history) - len(terms))
	if freedom < minFreedom {
		return nil
	}

	gram, moments := mat.NewSymDense(len(terms), nil), make([]float64, len(terms))
	for i, term := range terms {
		moments[i] = floats.Dot(columns[term], busy)
		gram.SetSym(i, i, 1+ridge)
		for j, other := range terms[:i] {
			gram.SetSym(i, j, floats.Dot(columns[term], columns[other]))
		}
	}
	// The errors are those of the unconstrained fit: a term at zero is no better known for being there.
	var factor mat.Cholesky
	var inverse mat.SymDense
	if !factor.Factorize(gram) || factor.InverseTo(&inverse) != nil {
		return nil
	}
	coefficients := nonNegative(gram, moments)

	floor := leastNoise * floats.Sum(busy) / float64(len(busy))
	residuals := busy
	for i, term := range terms {
		floats.AddScaled(residuals, -coefficients[i], columns[term])
	}
	f.noise = max(floor, floats.Norm(residuals, 2)/math.Sqrt(freedom))
	if alike := stat.Correlation(residuals[1:], residuals[:len(residuals)-1], nil); !math.IsNaN(alike) {
		f.alike = alike
	}
	// A drifting background makes residuals alike, so that each says less. The last factor is the
	// variance of Student's t, for a noise that is itself estimated.
	drift := min(max(f.alike, 0), 0.98)
	inflation := (1 + drift) / (1 - drift) * freedom / (freedom - 2)
	uneven := jackknife(&inverse, columns, terms, residuals)
	for i, term := range terms[:len(terms)-1] {
		f.demands[term] = coefficients[i] / lengths[term]
		f.errors[term] = math.Sqrt(inflation*max(f.noise*f.noise*inverse.At(i, i), uneven[i])) / lengths[term]
		// The few intervals in which a rare class ran can agree by chance.
		if floats.Count(func(count float64) bool { return count > 0 }, columns[term]) < minFreedom {
			f.errors[term] = math.Inf(1)
		}
	}
	f.background = coefficients[len(terms)-1] / lengths[kinds]
	return f
}

// jackknife returns each term's variance, from how far leaving out each observation would move it.
// Unlike the textbook formula it allows for busy intervals being noisier than idle ones.
func jackknife(inverse *mat.SymDense, columns [][]float64, terms []int, residuals []float64) []float64 {
	variances := make([]float64, len(terms))
	row, pull := mat.NewVecDense(len(terms), nil), mat.NewVecDense(len(terms), nil)
	for observation, residual := range residuals {
		for i, term := range terms {
			row.SetVec(i, columns[term][observation])
		}
		pull.MulVec(inverse, row)
		leftOut := residual / max(1-mat.Dot(row, pull), 0.01)
		for i := range variances {
			variances[i] += pull.AtVec(i) * pull.AtVec(i) * leftOut * leftOut
		}
	}
	return variances
}

// miss returns by how many standard deviations an observation exceeds the fit, or 0 with no fit.
func (f *fit) miss(o Observation) float64 {
	if f == nil {
		return 0
	}
	return (o.Busy - floats.Dot(f.demands, o.Counts) - f.background*o.Seconds) / f.noise
}

// nonNegative minimizes x'Gx/2 - m'x over x >= 0 by the active-set method. G is positive definite.
func nonNegative(gram *mat.SymDense, moments []float64) []float64 {
	x := make([]float64, len(moments))
	free := make([]bool, len(x))
	tolerance := 1e-12 * floats.Norm(moments, math.Inf(1))
	// Each round lowers the cost, so only rounding could use up the bound.
	for range 4 * len(x) {
		var fitted mat.VecDense
		fitted.MulVec(gram, mat.NewVecDense(len(x), x))
		best, steepest := -1, tolerance
		for i := range x {
			if slope := moments[i] - fitted.AtVec(i); !free[i] && slope > steepest {
				best, steepest = i, slope
			}
		}
		if best < 0 {
			break
		}
		free[best] = true
		for blocked := true; blocked; {
			blocked = advance(x, solveFree(gram, moments, free), free)
		}
	}
	return x
}

// advance moves x toward a target until a term reaches zero, and then fixes that term there.
func advance(x, target []float64, free []bool) (blocked bool) {
	step, blocker := 1.0, -1
	for i := range x {
		if target[i] < 0 && x[i]/(x[i]-target[i]) < step {
			step, blocker = x[i]/(x[i]-target[i]), i
		}
	}
	for i := range x {
		x[i] = max(0, x[i]+step*(target[i]-x[i]))
	}
	if blocker >= 0 {
		x[blocker], free[blocker] = 0, false
	}
	return blocker >= 0
}

// solveFree returns the minimum with the terms that are not free held at zero.
func solveFree(gram *mat.SymDense, moments []float64, free []bool) []float64 {
	n := len(free)
	reduced, right := mat.NewSymDense(n, nil), mat.NewVecDense(n, nil)
	for i := range n {
		reduced.SetSym(i, i, 1)
		for j := range i + 1 {
			if free[i] && free[j] {
				reduced.SetSym(i, j, gram.At(i, j))
				right.SetVec(i, moments[i])
			}
		}
	}
	var factor mat.Cholesky
	solution := mat.NewVecDense(n, nil)
	if factor.Factorize(reduced) {
		_ = factor.SolveVecTo(solution, right) // it only warns of poor conditioning, which the errors show
	}
	return solution.RawVector().Data
}
