package sparse

import (
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
)

func TestSolveAgreesWithDenseAlgebra(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for trial := range 300 {
		n := 1 + rng.IntN(80)
		cliques := Cliques{Start: []int32{0}}
		for i := range n + rng.IntN(2*n) {
			members := []int{i}
			if i >= n {
				members = rng.Perm(n)[:1+rng.IntN(min(n, 5))]
			}
			for _, row := range members {
				cliques.Rows = append(cliques.Rows, int32(row))
			}
			cliques.Start = append(cliques.Start, int32(len(cliques.Rows)))
		}
		m, dense := New(nil, n, cliques, n/2), mat.NewSymDense(n, nil)
		for clique := range cliques.count() {
			var v []float64
			spread := mat.NewVecDense(n, nil)
			for _, row := range cliques.at(clique) {
				v = append(v, 1+rng.Float64())
				spread.SetVec(int(row), v[len(v)-1])
			}
			m.AddOuter(clique, 2, v)
			dense.SymRankOne(dense, 2, spread)
		}
		want := make([]float64, n)
		for i := range want {
			want[i] = rng.NormFloat64()
		}
		var product mat.VecDense
		product.MulVec(dense, mat.NewVecDense(n, want))
		got := slices.Clone(product.RawVector().Data)
		m.Factorize(false)
		m.Solve(got)
		if !floats.EqualApprox(got, want, 1e-10) {
			t.Fatalf("trial %d: got %v, want %v", trial, got, want)
		}
	}
}

func TestStarHasNoFill(t *testing.T) {
	const n = 1000
	cliques := Cliques{Start: []int32{0}}
	for leaf := int32(1); leaf < n; leaf++ {
		cliques.Rows = append(cliques.Rows, 0, leaf)
		cliques.Start = append(cliques.Start, 2*leaf)
	}
	if got := len(New(nil, n, cliques, n).values); got != 2*n-1 {
		t.Errorf("%d stored values, want %d", got, 2*n-1)
	}
}

func TestDependentRowIsLeftOut(t *testing.T) {
	m := New(nil, 2, Cliques{Start: []int32{0, 2}, Rows: []int32{0, 1}}, 2)
	m.AddBlock(0, []float64{1, 1, 1, 1})
	m.Factorize(false)
	x := []float64{3, 3}
	m.Solve(x)
	if x[0]+x[1] != 3 || x[0]*x[1] != 0 {
		t.Errorf("got %v, want 3 and 0", x)
	}
}
