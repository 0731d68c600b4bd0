package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/control"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/tune/twin"
)

// rivalry is the rivals' results in one run.
type rivalry struct {
	leastConn twin.Result
	bestMean  float64
}

func runRivals(entries []entry) (all [][]rivalry) {
	for _, e := range entries {
		var runs []rivalry
		for _, seed := range e.seeds {
			r := rivalry{bestMean: math.Inf(1)}
			for i, rival := range twin.Rivals(e.Case) {
				result := twin.Run(e.Case, rival, twin.Options{Seed: seed})
				if r.bestMean = min(r.bestMean, result.Mean); i == 0 {
					r.leastConn = result
				}
			}
			runs = append(runs, r)
		}
		all = append(all, runs)
	}
	return all
}

// score is one case's ratios, as geometric means over its seeds.
type score struct {
	twin.Case
	mean, p99, best, first, tables float64
}

type standings struct {
	scores   []score
	accuracy accuracy
}

func race(entries []entry, rivals [][]rivalry, policy twin.Policy) (s standings) {
	for i, e := range entries {
		total, root := score{Case: e.Case, mean: 1, p99: 1, best: 1, first: 1}, 1/float64(len(e.seeds))
		for j, seed := range e.seeds {
			var learnt *sluicev1.Beliefs
			got := twin.Run(e.Case, policy, twin.Options{Seed: seed, Watch: func(at float64, _ time.Time, core *control.Core) {
				if at < e.Seconds {
					learnt = core.Learnt()
					s.accuracy.watch(e.Case, learnt)
				}
			}})
			plain := rivals[i][j].leastConn
			total.mean, total.p99 = total.mean*math.Pow(got.Mean/plain.Mean, root), total.p99*math.Pow(got.P99/plain.P99, root)
			total.best, total.first = total.best*math.Pow(got.Mean/rivals[i][j].bestMean, root), total.first*math.Pow(got.FirstMean/plain.FirstMean, root)
			total.tables += root * float64(got.Tables)
			s.accuracy.add(e.Case, learnt)
		}
		s.scores = append(s.scores, total)
	}
	return s
}

func (s standings) print(worst int) {
	all, losses := score{mean: 1, p99: 1, best: 1, first: 1}, 0
	for _, c := range s.scores {
		root := 1 / float64(len(s.scores))
		all.mean, all.p99 = all.mean*math.Pow(c.mean, root), all.p99*math.Pow(c.p99, root)
		all.best, all.first, all.tables = all.best*math.Pow(c.best, root), all.first*math.Pow(c.first, root), all.tables+root*c.tables
		if c.mean > 1.03 {
			losses++
		}
	}
	line := func(name string, c score, note string) {
		fmt.Printf("%-12s %6.3f %6.3f %6.3f %6.3f %6.0f  %s\n", name, c.mean, c.p99, c.best, c.first, c.tables, note)
	}
	fmt.Println("               mean    p99  /best  first tables  (over leastconn, but /best over the best rival's mean)")
	line("all", all, fmt.Sprintf("%d of %d over 1.03 on the mean", losses, len(s.scores)))
	slices.SortStableFunc(s.scores, func(a, b score) int { return cmp.Compare(b.mean, a.mean) })
	for _, c := range s.scores[:min(worst, len(s.scores))] {
		line(c.Name, c, describe(c.Case))
	}
	s.accuracy.print()
}

func describe(c twin.Case) string {
	text := fmt.Sprintf("%d origins of %d doors, %d classes, spread %v, fixed %v, shared %v, sites", len(c.Origins), c.Doors, len(c.Classes), c.Spread, c.FixedSizes, c.Sites[0].Shared)
	for _, site := range c.Sites {
		text += fmt.Sprintf(" %dx%.1f", site.Servers, site.Pace())
	}
	return fmt.Sprint(text, " ", c.Events)
}
