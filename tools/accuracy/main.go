// Command accuracy measures the methods of package approx on seeded random
// models, against exact solutions or simulation. It prints a Markdown table,
// and fails if a method misses its target or does not converge.
package main

import (
	"errors"
	"flag"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/sluice-lb/sluice/mva/approx"
)

type settings struct {
	models, events int
	seed           uint64
	only           string
}

func main() {
	var s settings
	flag.IntVar(&s.models, "models", 200, "random models for each row")
	flag.IntVar(&s.events, "events", 300_000, "events in each simulation")
	flag.Uint64Var(&s.seed, "seed", 1, "seed of the models and simulations")
	flag.StringVar(&s.only, "only", "", "run only the families whose name contains this")
	flag.Parse()
	if err := run(os.Stdout, s); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// outcome has the chains' throughputs, and the response times of chains and then classes.
type outcome struct{ throughputs, responses []float64 }

// entry is a method under test, with its target for the mean throughput error in percent, if any.
type entry struct {
	method approx.Method
	target float64
}

type family struct {
	name string
	draw func(dice) model
	// simulate is nil where the exact method is the reference.
	simulate func(model, int, *rand.Rand) outcome
	entries  []entry
}

func families() []family {
	large := []entry{{approx.Linearizer, 0.3}, {approx.Clustering, 1}, {approx.Schweitzer, 0}}
	marie := []entry{{approx.Marie, 3}, {approx.Linearizer, 0}}
	automatic, pools := []entry{{}}, []entry{{target: 5}}
	return []family{
		{"single servers", thesisSingle, nil, large},
		{"multi-server", thesisMulti, nil, large},
		{"multi-server, mixed", mixed, nil, large},
		{"wide pools, mixed", widePools, nil, large},
		{"load-dependent, mixed", curves, nil, large},
		{"identical sites", identicalSites, nil, automatic},
		{"simulation noise", productForm, simulate, automatic},
		{"variable service", variableService, simulate, marie},
		{"variable service, several chains", variableChains, simulate, marie},
		{"variable service, mixed", variableMixed, simulateLonger, marie},
		{"service by class", classService, simulate, []entry{{approx.ClassFCFS, 0}, {approx.Linearizer, 0}}},
		{"priorities", priorities, simulate, automatic},
		{"dedicated pools", dedicatedPools, simulate, pools},
		{"shared pools", sharedPools, simulate, pools},
		{"nested pools", nestedPools, simulate, pools},
		{"pools with retries", retries, simulate, pools},
		{"pools, open", openPools, simulate, automatic},
		{"M/G/c", poissonArrivals, simulate, automatic},
		{"bursty arrivals", burstyArrivals, simulate, automatic},
		{"channel", channel, simulateChannel, automatic},
	}
}

// simulateLonger is for open work with variable service, whose rare long queues make the noisiest reference.
func simulateLonger(m model, events int, random *rand.Rand) outcome {
	return simulate(m, 4*events, random)
}

func run(out io.Writer, s settings) error {
	chosen := slices.DeleteFunc(families(), func(f family) bool { return !strings.Contains(f.name, s.only) })
	if len(chosen) == 0 || s.models < 1 || s.events < 1000 {
		return errors.New("need a family that matches -only, at least 1 model and at least 1000 events")
	}
	fmt.Fprintln(out, "| Models | Method | Against | Throughput: mean | worst | Response: mean | worst | Unconverged | Work | Time |")
	fmt.Fprintln(out, "|---|---|---|--:|--:|--:|--:|--:|--:|--:|")
	var misses []error
	for _, f := range chosen {
		scores, err := f.measure(s)
		if err != nil {
			return fmt.Errorf("%s: %w", f.name, err)
		}
		against := "simulation"
		if f.simulate == nil {
			against = "exact"
		}
		for i, score := range scores {
			fmt.Fprintf(out, "| %s | %s | %s | %s | %s | %d | %.0e | %.2g ms |\n", f.name, score.method, against,
				summary(score.throughput), summary(score.response), score.unconverged, median(score.work), median(score.millis))
			if target := f.entries[i].target; score.unconverged > 0 || target > 0 && !(stat.Mean(score.throughput, nil) <= target) {
				misses = append(misses, fmt.Errorf("%s: %s missed its target or did not converge", f.name, score.method))
			}
		}
	}
	return errors.Join(misses...)
}

// score collects one method's errors, in percent, and costs.
type score struct {
	method                             approx.Method
	throughput, response, work, millis []float64
	unconverged                        int
}

func (f family) measure(s settings) ([]score, error) {
	scores, name := make([]score, len(f.entries)), fnv.New64()
	fmt.Fprint(name, f.name, s.seed)
	for i := range s.models {
		d := dice{rand.New(rand.NewPCG(name.Sum64(), uint64(i)))}
		m := f.draw(d)
		want, err := f.reference(m, s.events, d)
		for e := 0; err == nil && e < len(scores); e++ {
			err = scores[e].add(m, f.entries[e].method, want)
		}
		if err != nil {
			return nil, fmt.Errorf("model %d: %w", i, err)
		}
	}
	return scores, nil
}

func (f family) reference(m model, events int, d dice) (outcome, error) {
	if f.simulate != nil {
		return f.simulate(m, events, d.Rand), nil
	}
	if m.whole != nil {
		m = *m.whole
	}
	solution, _, err := solve(m, approx.Exact)
	if err != nil {
		return outcome{}, err
	}
	return outcomeOf(solution), nil
}

func solve(m model, method approx.Method) (solution *approx.Solution, work float64, err error) {
	options := approx.Options{Method: method, TypicalLoad: m.load()}
	n, err := approx.NewNetwork(m.spec, options)
	if err != nil {
		return nil, 0, err
	}
	if m.remote != nil {
		solution, err = approx.SolveIdenticalSites(m.spec, m.remote, m.load(), options)
	} else {
		solution, err = n.Solve(m.load())
	}
	return solution, n.Work(), err
}

func outcomeOf(s *approx.Solution) (o outcome) {
	for _, c := range s.Chains {
		o.throughputs = append(o.throughputs, c.Throughput)
	}
	for _, c := range slices.Concat(s.Chains, s.Classes) {
		o.responses = append(o.responses, c.ResponseTime)
	}
	return o
}

func (s *score) add(m model, method approx.Method, want outcome) error {
	start := time.Now()
	solution, work, err := solve(m, method)
	if err != nil {
		return err
	}
	s.work, s.millis = append(s.work, work), append(s.millis, time.Since(start).Seconds()*1000)
	if len(solution.Method) > len(s.method) {
		s.method = solution.Method
	}
	if !solution.Converged {
		s.unconverged++
	}
	got := outcomeOf(solution)
	for i, x := range got.throughputs {
		s.throughput = append(s.throughput, 100*math.Abs(x/want.throughputs[i]-1))
	}
	for i, r := range got.responses {
		s.response = append(s.response, 100*math.Abs(r/want.responses[i]-1))
	}
	return nil
}

func summary(errors []float64) string {
	if len(errors) == 0 {
		return "- | -"
	}
	return fmt.Sprintf("%.2f%% | %.1f%%", stat.Mean(errors, nil), slices.Max(errors))
}

func median(xs []float64) float64 { return slices.Sorted(slices.Values(xs))[len(xs)/2] }
