package whatif_test

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/testkit/extremes"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func numbered(count int, pattern string) []string {
	items := make([]string, count)
	for i := range items {
		items[i] = strings.ReplaceAll(pattern, "#", fmt.Sprint(i))
	}
	return items
}

func listed(count int, pattern string) string {
	return "[" + strings.Join(numbered(count, pattern), ", ") + "]"
}

func TestAScenarioThatIsTooLargeIsRefusedCheaply(t *testing.T) {
	today := read(`{sites: [{name: a, resources: [{name: cpu}]}], classes: [{name: c, arrivals: {a: 1}, demands: {"*": {cpu: 0.1}}}]}`)
	sites := "add sites: " + listed(10_000, "{name: s#, zone: z, resources: [{name: cpu}]}")
	classes := "add classes: " + listed(150, "{name: c#, tasks: "+strings.ReplaceAll(listed(100, `{name: t#, demands: {"*": {cpu: 1}}}`), "#", "")+"}")
	for name, lines := range map[string][]string{
		"sites times tasks":      {sites, classes},
		"the same with one down": {sites, classes, "down s7"},
		"copies of a zone":       append([]string{sites}, numbered(30, "copy z#=z")...),
		"copies of routes":       append([]string{"add routes: [{from: a, to: a}]"}, numbered(2000, "copy a#=a")...),
		"edits times sites":      append([]string{sites}, slices.Repeat([]string{"speed *=1"}, 20_000)...),
	} {
		scenario := edits(lines...)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := whatif.Compare(t.Context(), whatif.Fleet{Model: today}, scenario, whatif.Options{})
		runtime.ReadMemStats(&after)
		if grown := (after.HeapSys - min(before.HeapSys, after.HeapSys)) >> 20; !errors.Is(err, model.ErrTooLarge) || grown > 300 {
			t.Errorf("%s: %v, with %d MiB more", name, err, grown)
		}
	}
}

func FuzzExtremeScenarios(f *testing.F) {
	patterns := []string{"scale c0=%v", "speed s0=%v", "latency */*=%v", "scale *=%v"}
	extremes.Fuzz(f, 16, func(t *testing.T, seed uint64) {
		t.Helper()
		m := extremes.Model(seed, func(m *sluicev1.Model) error {
			effort, err := model.EstimateEffort(t.Context(), m)
			return extremes.Affordable(5*effort.SolveWork, err)
		})
		lines := []string{fmt.Sprintf(patterns[seed%4], extremes.Amounts[seed/4%uint64(len(extremes.Amounts))]), []string{"down s0", "drain z0", "copy new=s0", "scale *=2"}[seed/7%4]}
		c, err := whatif.Compare(t.Context(), whatif.Fleet{Model: m}, edits(lines[:1+seed/3%2]...), whatif.Options{})
		if err == nil {
			err = extremes.CheckFigures(c, extremes.SignedInPlans...)
		}
		if err != nil && !errors.Is(err, whatif.ErrBadScenario) && (m.Method <= sluicev1.Method_METHOD_AUTO || !extremes.IsRefusal(err)) {
			t.Errorf("%q: %v\n%v", lines, err, m)
		}
	})
}
