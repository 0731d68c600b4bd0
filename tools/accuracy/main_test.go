package main

import (
	"io"
	"math"
	"strings"
	"testing"

	"gonum.org/v1/gonum/stat"
)

// A few short runs can only show that nothing is grossly wrong. The targets need the whole command.
func TestEveryFamilyIsRoughlyRight(t *testing.T) {
	for _, f := range families() {
		scores, err := f.measure(settings{models: 3, events: 30_000, seed: 1})
		if err != nil {
			t.Fatalf("%s: %v", f.name, err)
		}
		errors, limit := scores[0].throughput, 12.0
		switch {
		case f.simulate == nil:
			limit = 2
		case len(errors) == 0:
			errors, limit = scores[0].response, 40
		}
		if mean := stat.Mean(errors, nil); math.IsNaN(mean) || mean > limit || scores[0].unconverged > 0 {
			t.Errorf("%s: mean error %.1f%%, %d unconverged", f.name, mean, scores[0].unconverged)
		}
	}
}

func TestRunPrintsChosenRows(t *testing.T) {
	var out strings.Builder
	if err := run(&out, settings{models: 2, events: 1000, only: "identical"}); err != nil || !strings.Contains(out.String(), "| identical sites | identical-sites | exact |") {
		t.Errorf("got %q, %v", out.String(), err)
	}
	if run(io.Discard, settings{models: 2, events: 1000, only: "nothing"}) == nil {
		t.Error("an unknown family was accepted")
	}
}
