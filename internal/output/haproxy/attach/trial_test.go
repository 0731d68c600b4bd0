package attach

import (
	"math"
	"math/rand/v2"
	"testing"
)

// runTrial sends a swelling and ebbing Poisson stream through one queue, whose backlog ties each request's latency
// to its neighbours' and carries over from block to block. Latencies under Sluice are multiplied by a factor.
func runTrial(seed uint64, pairs int, load, factor, extraFailures float64) TrialResult {
	const block, service = 20, 0.1
	random := rand.New(rand.NewPCG(seed, 7))
	t := trial{block: block, random: random}
	free, phase := 0.0, 2*math.Pi*random.Float64()
	for second := 0.0; second <= float64(2*block*pairs); second++ {
		arm := t.advance(second, true)
		rate := load / service * (1 + 0.3*math.Sin(phase+second/40))
		for came := second + random.ExpFloat64()/rate; came < second+1; came += random.ExpFloat64() / rate {
			free = max(free, came) + service*math.Exp(random.NormFloat64()-0.5)
			if arm == withSluice {
				t.add(came, factor*(free-came), random.Float64() < 0.01+extraFailures)
			} else {
				t.add(came, free-came, random.Float64() < 0.01)
			}
		}
	}
	return t.result(math.Inf(1))
}

func TestTrialIntervalCoversTheTruth(t *testing.T) {
	const runs = 500
	for _, c := range []struct {
		pairs      int
		load, gain float64
	}{{3, 0.6, 0}, {5, 0.4, 0}, {10, 0.7, 0}, {25, 0.6, 0}, {10, 0.6, 0.3}} {
		covered, failuresCovered, unbounded := 0, 0, 0
		for seed := range uint64(runs) {
			r := runTrial(seed, c.pairs, c.load, 1-c.gain, 0)
			if r.Pairs != c.pairs {
				t.Fatalf("%+v: got %+v", c, r)
			}
			if !r.Bounded {
				unbounded++
			}
			if !r.Bounded || r.Gain.Low <= c.gain && c.gain <= r.Gain.High {
				covered++
			}
			if r.ExtraFailures.Low <= 0 && 0 <= r.ExtraFailures.High {
				failuresCovered++
			}
		}
		if c.pairs > 10 && unbounded > runs/50 {
			t.Errorf("%+v: %d trials give no interval", c, unbounded)
		}
		// 95% of 500 is 475, with a standard deviation of 5. An interval that always covers says nothing.
		if min(covered, failuresCovered) < 462 || max(covered, failuresCovered) > 496 {
			t.Errorf("%+v: of %d intervals, %d cover the gain and %d the failures", c, runs, covered, failuresCovered)
		}
	}
}

func TestTrialVerdicts(t *testing.T) {
	for want, r := range map[string]TrialResult{
		"faster with Sluice":                                     runTrial(1, 30, 0.4, 0.6, 0),
		"slower with Sluice":                                     runTrial(1, 30, 0.4, 1.6, 0),
		"no difference shown":                                    runTrial(1, 30, 0.4, 1, 0),
		"more requests fail with Sluice":                         runTrial(1, 30, 0.4, 0.6, 0.05),
		"too short to tell: an interval needs 3 pairs of blocks": runTrial(1, 2, 0.4, 0.1, 0),
	} {
		if got := r.Verdict(); got != want {
			t.Errorf("got %q, want %q, of %+v", got, want, r)
		}
	}
}

func TestTrialCountsARequestWhereItCame(t *testing.T) {
	tr := trial{block: 8, random: rand.New(rand.NewPCG(1, 1))}
	if tr.advance(0, false) != original || tr.running() != nil {
		t.Fatal("a pair began with nothing to try")
	}
	arms, firsts := map[int]int{}, 0
	for second := 1; second <= 1+16*40; second++ {
		arms[second] = tr.advance(float64(second), true)
		if second == 20 {
			tr.spoil(19)
		}
	}
	for began := 1; began < 1+16*40; began += 8 {
		if began%16 == 1 {
			firsts += arms[began]
		}
		tr.add(float64(began)+1.9, 1000, true) // in the wash-out
		tr.add(float64(began)+7.9, float64(4-arms[began]), false)
	}
	r := tr.result(1 + 16*39)
	if r.Pairs != 38 || r.Original != (Arm{38, 0, 4 * 38}) || r.Sluice != (Arm{38, 0, 3 * 38}) || r.Gain.Estimate != 0.25 {
		t.Errorf("got %+v", r)
	}
	if firsts < 10 || firsts > 30 {
		t.Errorf("Sluice went first in %d pairs of 40", firsts)
	}
}
