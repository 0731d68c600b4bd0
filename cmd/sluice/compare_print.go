package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/render/plot"
	"github.com/sluice-lb/sluice/internal/sim/compare"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// A bar of barPerUnit characters is Sluice's mean, and bars are cut at longestBar.
	barPerUnit, longestBar = 10, 30
	// tallestBar, in times the mean of Sluice, keeps one bad rival from flattening a chart.
	tallestBar = 4
)

func printPolicyComparison(out io.Writer, comparison *sluicev1.PolicyComparison) {
	for i, c := range comparison.GetCases() {
		if i > 0 {
			fmt.Fprintln(out)
		}
		fmt.Fprintf(out, "Dispatchers per origin: %d. %s\n", c.GetDispatchers(), verdictOn(c))
		table, ours := textTable{header: []string{"POLICY", "MEAN", "P99", "MEAN OVER SLUICE'S", "TUNED TO"}}, c.GetPolicies()[0]
		for _, p := range c.GetPolicies() {
			name := p.GetPolicy()
			if !p.GetSteady() && !p.GetDiverged() {
				name, table.note = name+" *", "* had not settled, so its margins are too small; raise --jobs"
			}
			variants := slices.Compact([]string{p.GetMeanVariant(), p.GetP99Variant()})
			table.add(name, withMargin(p.GetMean(), p.GetMeanMargin()), withMargin(p.GetP99(), p.GetP99Margin()),
				ratioBar(p.GetMean()/ours.GetMean()), strings.Join(variants, "; for p99 "))
		}
		table.print(out)
	}
}

func verdictOn(c *sluicev1.ComparedCase) string {
	switch {
	case c.GetPolicies()[0].GetDiverged():
		return "Sluice diverged."
	case c.MeanRatio == nil:
		return "Every rival diverged."
	}
	return fmt.Sprintf("Against the best rival, Sluice's mean is %+.1f%% (%s) and its p99 %+.1f%% (%s).",
		100*(c.GetMeanRatio()-1), c.GetBestByMean(), 100*(c.GetP99Ratio()-1), c.GetBestByP99())
}

func ratioBar(ratio float64) string {
	if !(ratio > 0) || math.IsInf(ratio, 1) {
		return ""
	}
	bar := strings.Repeat("█", int(min(math.Round(ratio*barPerUnit), longestBar)))
	if ratio*barPerUnit > longestBar {
		bar += "…"
	}
	return fmt.Sprintf("%.2f %s", ratio, bar)
}

func printPolicyGrid(out io.Writer, grid *sluicev1.PolicyComparison) {
	fmt.Fprintln(out, "Sluice's response time over that of the best rival in each cell. Below 1 is a gain.")
	cells := textTable{header: []string{"SCENARIO", "LOAD", "DISPATCHERS", "SLUICE'S MEAN", "MEAN RATIO", "BEST BY MEAN", "P99 RATIO", "BEST BY P99"}}
	for _, c := range grid.GetCases() {
		ours, mean, p99 := c.GetPolicies()[0], "", ""
		if c.MeanRatio != nil {
			mean, p99 = fmt.Sprintf("%.3f", c.GetMeanRatio()), fmt.Sprintf("%.3f", c.GetP99Ratio())
		}
		cells.add(c.GetScenario(), figure(c.GetLoad()), fmt.Sprint(c.GetDispatchers()), withMargin(ours.GetMean(), ours.GetMeanMargin()),
			mean, c.GetBestByMean(), p99, c.GetBestByP99())
	}
	cells.print(out)
	means := textTable{header: []string{"GEOMETRIC MEAN", "MEAN RATIO", "P99 RATIO"}}
	for _, name := range append(slices.Clone(compare.Scenarios), "all") {
		others := func(c *sluicev1.ComparedCase) bool { return name != "all" && c.GetScenario() != name }
		mean, p99 := compare.GeometricMeans(slices.DeleteFunc(slices.Clone(grid.GetCases()), others))
		means.add(name, fmt.Sprintf("%.3f", mean), fmt.Sprintf("%.3f", p99))
	}
	means.print(out)
}

func plotPolicies(out io.Writer, comparison *sluicev1.PolicyComparison, grid bool) error {
	var categories []string
	if grid {
		mean, p99 := plot.Series{Name: "mean"}, plot.Series{Name: "p99"}
		for _, c := range comparison.GetCases() {
			categories = append(categories, fmt.Sprintf("%s %g ×%d", c.GetScenario(), c.GetLoad(), c.GetDispatchers()))
			mean.Values, p99.Values = append(mean.Values, c.GetMeanRatio()), append(p99.Values, c.GetP99Ratio())
		}
		return plot.Bars(out, categories, plot.Chart{Title: "Sluice over the best rival", YLabel: "ratio of response times", Series: []plot.Series{mean, p99}})
	}
	chart := plot.Chart{XLabel: "dispatchers per origin", YLabel: "seconds", Title: fmt.Sprintf("Mean response time (no bar: over %d times Sluice's, or diverged)", tallestBar)}
	for _, p := range comparison.GetCases()[0].GetPolicies() {
		chart.Series = append(chart.Series, plot.Series{Name: p.GetPolicy()})
	}
	for _, c := range comparison.GetCases() {
		categories = append(categories, fmt.Sprint(c.GetDispatchers()))
		for i, p := range c.GetPolicies() {
			mean := p.GetMean()
			if mean > tallestBar*c.GetPolicies()[0].GetMean() {
				mean = math.Inf(1)
			}
			chart.Series[i].Values = append(chart.Series[i].Values, mean)
		}
	}
	return plot.Bars(out, categories, chart)
}
