package whatif

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// headroom is the factor on the arrivals that a remedy must carry. A fleet that only just fits has no useful delay.
	headroom = 1.05
	// growthRounds bounds the search for enough servers. Each round may uncover another bottleneck.
	growthRounds = 40
	// trimmedSingly is the most resources that are worth a search each.
	trimmedSingly = 8
	// trimSteps is how finely a search divides the servers. Each halving is a solve near overload, the dearest kind.
	trimSteps = 32
	// maxServers is the most that a valid model gives a resource.
	maxServers = 1_000_000
)

// addition is servers added to one resource of the model under trial.
type addition struct {
	site      string
	resource  *sluicev1.Resource
	had, adds int
}

// remedySearch adds servers to the bottlenecks until the load fits, and then takes back what it can.
type remedySearch struct {
	*study
	model     *sluicev1.Model // with headroom
	additions []*addition
	last      *sluicev1.Plan
}

// findRemedy returns nil if servers are not what is lacking.
func (s *study) findRemedy(ctx context.Context, overloaded *sluicev1.Plan) (*sluicev1.Remedy, error) {
	r := &remedySearch{study: s, model: scaled(s.edited.model, headroom), last: overloaded}
	if cured, err := r.grow(ctx); !cured {
		return nil, err
	}
	// Trimming is optional, so it may not use the time that the final check needs.
	trimming, cancel := halfTheTime(ctx)
	defer cancel()
	if err := r.trim(trimming); err != nil && !errors.Is(err, context.DeadlineExceeded) {
		return nil, err
	}
	remedy, cured := &sluicev1.Remedy{}, scaled(s.edited.model, 1)
	sites := sitesByName(cured)
	for _, a := range r.additions {
		if a.adds > 0 {
			total := uint32(a.had + a.adds)
			resourceOf(cured, sites, a.site, a.resource.GetName()).Servers = &total
			remedy.Servers = append(remedy.Servers, &sluicev1.AddedServers{
				Site: a.site, Resource: a.resource.GetName(), Add: uint32(a.adds), Total: total, Replicas: max(1, sites[a.site].GetReplicas()),
			})
		}
	}
	plan, err := s.solve(ctx, cured, model.Options{Start: r.last})
	if err != nil || plan.MaxLoadFactor != nil {
		return nil, err
	}
	remedy.Outcome = summarize(plan)
	remedy.Outcome.MovedRate, remedy.Outcome.MovedShare = s.today.moved(cured, plan)
	return remedy, nil
}

func resourceOf(m *sluicev1.Model, sites map[string]*sluicev1.Site, site, name string) *sluicev1.Resource {
	if site == "" {
		return find(m.GetLinks(), name)
	}
	return find(sites[site].GetResources(), name)
}

func (r *remedySearch) grow(ctx context.Context) (cured bool, err error) {
	sites, byResource := sitesByName(r.model), map[*sluicev1.Resource]*addition{}
	full, fits := r.last.GetBottlenecks(), r.last.GetMaxLoadFactor()/headroom
	for range growthRounds {
		// When background alone fills a resource nothing says by how much.
		growth, grew := 1/cmp.Or(fits, 0.5), false
		for _, bottleneck := range full {
			resource := resourceOf(r.model, sites, bottleneck.GetSite(), bottleneck.GetResource())
			if !hasServers(resource) {
				continue
			}
			a := byResource[resource]
			if a == nil {
				a = &addition{site: bottleneck.GetSite(), resource: resource, had: fleet.Servers(resource)}
				byResource[resource], r.additions = a, append(r.additions, a)
			}
			total := a.had + a.adds
			a.adds = int(min(maxServers, max(float64(total+1), math.Ceil(float64(total)*growth)))) - a.had
			grew = grew || a.had+a.adds > total
		}
		if !grew {
			return false, nil
		}
		if cured, err := r.fits(ctx, func(a *addition) int { return a.adds }); cured || err != nil {
			return cured, err
		}
		full, fits = r.last.GetBottlenecks(), r.last.GetMaxLoadFactor()
	}
	return false, nil
}

// fits solves the fleet with so many servers added to each resource.
func (r *remedySearch) fits(ctx context.Context, adds func(*addition) int) (bool, error) {
	for _, a := range r.additions {
		a.resource.Servers = new(uint32(a.had + adds(a)))
	}
	plan, err := r.solve(ctx, r.model, model.Options{Gap: 1, Start: r.last})
	if err != nil {
		return false, err
	}
	r.last = plan
	return plan.MaxLoadFactor == nil, nil
}

// trim leaves additions that are known to fit, whatever stops it.
func (r *remedySearch) trim(ctx context.Context) error {
	// Rounding up wastes most at small resources, so those come last and are given up first.
	slices.SortStableFunc(r.additions, func(a, b *addition) int { return b.adds - a.adds })
	if err := r.trimTogether(ctx, r.additions); err != nil {
		return err
	}
	kept := slices.DeleteFunc(slices.Clone(r.additions), func(a *addition) bool { return a.adds == 0 })
	if len(kept) == 1 || len(kept) > trimmedSingly {
		return nil
	}
	for _, a := range slices.Backward(kept) {
		if err := r.trimTogether(ctx, []*addition{a}); err != nil {
			return err
		}
	}
	return nil
}

// trimTogether bisects for the fewest of a group's servers, taken in order, that still fit.
func (r *remedySearch) trimTogether(ctx context.Context, group []*addition) (err error) {
	total, before := 0, map[*addition]int{}
	for _, a := range group {
		before[a], total = total, total+a.adds
	}
	first := func(n int) func(*addition) int {
		return func(a *addition) int {
			if earlier, inGroup := before[a]; inGroup {
				return min(a.adds, max(0, n-earlier))
			}
			return a.adds
		}
	}
	step := max(1, total/trimSteps)
	fewest := first(step * sort.Search((total+step-1)/step, func(n int) (fits bool) {
		if err == nil {
			fits, err = r.fits(ctx, first(step*n))
		}
		return fits
	}))
	for _, a := range group {
		a.adds = fewest(a)
	}
	return err
}

func halfTheTime(ctx context.Context) (context.Context, context.CancelFunc) {
	if deadline, limited := ctx.Deadline(); limited {
		return context.WithTimeout(ctx, time.Until(deadline)/2)
	}
	return context.WithCancel(ctx)
}
