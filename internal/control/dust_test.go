package control

import (
	"fmt"
	"math"
	"testing"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestSweepingKeepsRealSharesAndMovesLittle(t *testing.T) {
	dusty, even := weights{"large": 0.9989, "small": 0.001}, weights{}
	for i := range 5000 {
		dusty[fmt.Sprint(i)], even[fmt.Sprint(i)] = 2e-8, 1.0/5000
	}
	rows := []*sluicev1.Row{{Weights: dusty}, {Weights: even}}
	sweepDust(rows)
	if swept := rows[0].GetWeights(); len(swept) != 2 || math.Abs(swept["large"]+swept["small"]-1) > 1e-12 || distance(swept, dusty) > maxDust {
		t.Errorf("the dusty row has %d sites, of which the large has %v", len(swept), swept["large"])
	}
	if swept := rows[1].GetWeights(); distance(swept, even) > 1e-12 {
		t.Errorf("the even row has %d sites", len(swept))
	}
}
