package layeredfile_test

import (
	"math"
	"testing"

	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/internal/format/layeredfile"
	"github.com/sluice-lb/sluice/internal/testkit/layeredsim"
	"github.com/sluice-lb/sluice/mva/layered"
)

// The command's script holds the shop's database to 660 to 667 queries a second. This is where that comes from.
func TestTheShopsDatabaseAgreesWithSimulation(t *testing.T) {
	const path, database = "../../../examples/layered-shop.yaml", 2
	data, err := layeredfile.Load(path)
	if err != nil {
		t.Fatal(err)
	}
	declared, err := layeredfile.Read(path, data)
	if err != nil {
		t.Fatal(err)
	}
	m := layereddef.Model(declared)
	solution, err := layered.Solve(t.Context(), m, layered.Options{})
	if err != nil {
		t.Fatal(err)
	}
	simulated := layeredsim.Run(m, layeredsim.Options{Events: 1_000_000, Seed: 1}).Tasks["db"].Throughput
	if got := solution.Tasks[database].Throughput; math.Abs(got/simulated-1) > 0.01 || math.Abs(simulated/663.5-1) > 0.01 {
		t.Errorf("the database serves %v a second, and in simulation %v", got, simulated)
	}
}
