//go:build linux

package main

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/stat"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/harness"
	"github.com/sluice-lb/sluice/tools/load"
)

// result is the scores of one race. The first is leastconn's.
type result struct {
	scenario *scenario.Scenario
	scores   []score
	outcomes [][]load.Outcome
}

type score struct {
	entrant
	warmup, run load.Summary
}

func (s score) failed() int { return s.warmup.Failed + s.run.Failed }

const ratioHeadings = "Mean / leastconn | p99 / leastconn | Mean / best rival | p99 / best rival | First minute / leastconn"

// ratios are in the order of ratioHeadings. The best mean and the best p99 may be those of different rivals.
func (r result) ratios(s score) []float64 {
	plain, bestMean, bestP99 := r.scores[0], math.Inf(1), math.Inf(1)
	for _, rival := range r.scores {
		if !rival.contender {
			bestMean, bestP99 = min(bestMean, rival.run.Mean), min(bestP99, rival.run.P99)
		}
	}
	return []float64{s.run.Mean / plain.run.Mean, s.run.P99 / plain.run.P99, s.run.Mean / bestMean, s.run.P99 / bestP99, s.warmup.Mean / plain.warmup.Mean}
}

func cells(ratios []float64) string {
	var text []string
	for _, ratio := range ratios {
		text = append(text, strings.Replace(fmt.Sprintf("%.2f", ratio), "NaN", "none", 1))
	}
	return strings.Join(text, " | ")
}

// details has a row for every entrant.
func (r result) details() string {
	var sites []string
	for _, site := range r.scenario.Sites {
		sites = append(sites, site.Name)
	}
	text := fmt.Sprintf("`%s`: %d requests. %s\n\n", r.scenario.Name, r.scores[0].run.Requests, load.Lateness(r.outcomes)) +
		harness.TableHead("Balancer | Mean ms | p99 ms | "+ratioHeadings+" | Failed | % at "+strings.Join(sites, ", "))
	for _, s := range r.scores {
		text += fmt.Sprintf("| %s | %.1f | %.0f | %s | %d | %s |\n", s.name, 1000*s.run.Mean, 1000*s.run.P99, cells(r.ratios(s)), s.failed(), s.run.Shares(sites))
	}
	return text
}

// standings has a table for each contender, with a row for each scenario that it ran.
func standings(results []result, contenders []entrant) (text string) {
	for _, c := range contenders {
		var rows string
		var all [][]float64
		for _, r := range results {
			if i := slices.IndexFunc(r.scores, func(s score) bool { return s.name == c.name }); i >= 0 {
				ratios := r.ratios(r.scores[i])
				all, rows = append(all, ratios), rows+fmt.Sprintf("| `%s` | %s | %d |\n", r.scenario.Name, cells(ratios), r.scores[i].failed())
			}
		}
		if len(all) > 0 {
			text += harness.TableHead("`"+c.name+"` in | "+ratioHeadings+" | Failed") + rows + fmt.Sprintf("| Geometric mean | %s | |\n\n", cells(geometricMeans(all)))
		}
	}
	return text
}

func lateness(results []result) string {
	var all [][]load.Outcome
	for _, r := range results {
		all = append(all, r.outcomes...)
	}
	return load.Lateness(all)
}

func geometricMeans(rows [][]float64) (means []float64) {
	for i := range rows[0] {
		var column []float64
		for _, row := range rows {
			column = append(column, row[i])
		}
		means = append(means, stat.GeometricMean(column, nil))
	}
	return means
}
