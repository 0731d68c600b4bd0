package sim

import (
	"math"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/sites"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// reading is the fleet's counters at one time.
type reading struct {
	time  float64
	sites []siteReading
	links []sites.Usage
}

type siteReading struct {
	completions float64
	usage       []sites.Usage
	background  []workReading
}

type workReading struct{ completions, seconds float64 }

func (r *run) read() *reading {
	now := &reading{time: r.calendar.Now(), links: r.fleet.Links.Usage()}
	for i, site := range r.fleet.Sites {
		s := siteReading{completions: r.completionsAt(i), usage: site.Usage()}
		for _, work := range site.Background {
			s.background = append(s.background, workReading{float64(work.Completions), work.ResponseSeconds})
		}
		now.sites = append(now.sites, s)
	}
	return now
}

func (r *run) result() *sluicev1.Simulation {
	t, o := &r.tally, r.options
	result := &sluicev1.Simulation{
		Policy: o.Policy, Variant: o.Variant, Dispatchers: uint32(o.Dispatchers), Seed: o.Seed, Jobs: uint64(t.jobs), Warmup: uint64(t.warmup),
		Diverged: t.outstanding > 0, PredictedMean: r.predicted, Tables: uint32(r.tables),
	}
	if result.Diverged {
		for _, figure := range []*float64{&result.Mean, &result.MeanMargin, &result.P50, &result.P90, &result.P99, &result.P99Margin, &result.P999} {
			*figure = math.Inf(1)
		}
		return result
	}
	_, result.Mean, result.MeanMargin, result.Steady = t.all.estimate()
	var all histogram
	all, result.P99Margin = t.pooled()
	result.P50, result.P90, result.P99, result.P999 = all.percentile(0.5), all.percentile(0.9), all.percentile(0.99), all.percentile(0.999)
	if t.end == nil {
		t.end = r.read()
	}
	result.Duration = t.end.time - t.start.time
	for c, class := range r.actual.GetClasses() {
		jobs, mean, margin, _ := t.byClass[c].estimate()
		result.Classes = append(result.Classes, &sluicev1.SimulatedWork{Name: class.GetName(), Throughput: jobs / result.Duration, Mean: mean, MeanMargin: &margin})
	}
	for i, site := range r.actual.GetSites() {
		result.Sites = append(result.Sites, siteResult(site, t.start.sites[i], t.end.sites[i], result.Duration))
	}
	result.Links = resourceResults(r.actual.GetLinks(), t.start.links, t.end.links, result.Duration)
	return result
}

func siteResult(site *sluicev1.Site, start, end siteReading, duration float64) *sluicev1.SimulatedSite {
	result := &sluicev1.SimulatedSite{
		Name: site.GetName(), Rate: (end.completions - start.completions) / duration,
		Resources: resourceResults(site.GetResources(), start.usage, end.usage, duration),
	}
	for k, work := range site.GetBackground() {
		completions := end.background[k].completions - start.background[k].completions
		result.Background = append(result.Background, &sluicev1.SimulatedWork{
			Name: work.GetName(), Throughput: completions / duration / float64(fleet.Replicas(site)),
			Mean: (end.background[k].seconds - start.background[k].seconds) / completions,
		})
	}
	return result
}

func resourceResults(resources []*sluicev1.Resource, start, end []sites.Usage, duration float64) (results []*sluicev1.SimulatedResource) {
	for j, resource := range resources {
		results = append(results, &sluicev1.SimulatedResource{
			Name: resource.GetName(), Utilization: (end[j].Busy - start[j].Busy) / duration, QueueMean: (end[j].Jobs - start[j].Jobs) / duration,
		})
	}
	return results
}
