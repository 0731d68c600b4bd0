package learn

import (
	"maps"
	"math"
	"slices"
)

const (
	// Every size up to exactSizes is a candidate, and above that sizes grow by sizeRatio.
	exactSizes, sizeRatio, largestSize = 32, 1.07, 20_000
	// With nothing else known, the chance of a size c falls as (c+2) to this power.
	sizePower = -1.5
	// The prior on a size gives these shares to the other sites' sizes, and then to a described one.
	fleetShare, describedShare = 0.3, 0.6
	// The prior on a service time is worth this many jobs, times the dispersion.
	priorJobs = 3.0
	// A class says as much of its site's pace as it can with this many jobs.
	tellingJobs = 10.0
	// leastSeconds and mostSeconds bound a service time.
	leastSeconds, mostSeconds = 1e-6, 1e7
)

var sizes, sizePrior = candidateSizes()

func candidateSizes() (sizes, prior []float64) {
	for size := 1.0; size <= largestSize; {
		next := size + 1
		if size >= exactSizes {
			next = math.Round(size * sizeRatio)
		}
		sizes, prior = append(sizes, size), append(prior, math.Pow(size+2, sizePower)*(next-size))
		size = next
	}
	normalize(prior)
	return sizes, prior
}

func normalize(weights []float64) {
	total := 0.0
	for _, weight := range weights {
		total += weight
	}
	for i := range weights {
		weights[i] /= total
	}
}

// sizeIndex finds the nearest candidate.
func sizeIndex(size float64) int {
	at, _ := slices.BinarySearch(sizes, size)
	if at == len(sizes) || at > 0 && size-sizes[at-1] < sizes[at]-size {
		at--
	}
	return at
}

// commonGround is what the sites of a fleet say of one another.
type commonGround struct {
	// seconds is each class's time at the middle site.
	seconds  map[Work]float64
	quickest map[Work]float64
	// jobs is the evidence of each class over all sites.
	jobs map[Work]float64
	// usage is the middle site's count of recent jobs.
	usage float64
	// sizes sums the posteriors of so many sites.
	sizes []float64
	sites float64
	// size and alikeSeconds are those of the sites that are copies of one another, and alike is their share. size is 0 if there are none.
	size, alike  float64
	alikeSeconds map[Work]float64
}

func findCommonGround(sites []*site) commonGround {
	common := commonGround{seconds: map[Work]float64{}, jobs: map[Work]float64{}, quickest: map[Work]float64{}, sizes: make([]float64, len(sizes))}
	times := map[Work][]float64{}
	var usages []float64
	for _, s := range sites {
		if !s.seenByDoors {
			continue
		}
		for _, v := range s.services {
			if common.jobs[v.work] += v.jobs; v.jobs >= 1 {
				times[v.work] = append(times[v.work], v.seconds)
			}
		}
		if s.fit.made() {
			common.sites++
			usages = append(usages, s.revisit.usage)
			for i, chance := range s.fit.posterior {
				common.sizes[i] += chance
			}
		}
	}
	for work, all := range times {
		common.seconds[work], common.quickest[work] = median(all), slices.Min(all)
	}
	if len(usages) > 0 {
		common.usage = median(usages)
	}
	common.findMiddleSite(sites)
	return common
}

func (c *commonGround) works() []Work { return slices.SortedFunc(maps.Keys(c.seconds), compareWork) }

// sizePrior mixes the law for any site, the other sites' sizes and a described one.
func (s *site) sizePrior(common *commonGround) []float64 {
	prior := slices.Clone(sizePrior)
	if s.fit.made() && s.seenByDoors && common.sites > 1 {
		for i := range prior {
			others := max(0, common.sizes[i]-s.fit.posterior[i]) / (common.sites - 1)
			prior[i] += fleetShare * (others - prior[i])
		}
	}
	if s.describedSize > 0 {
		for i := range prior {
			prior[i] *= 1 - describedShare
		}
		prior[sizeIndex(s.describedSize)] += describedShare
	}
	return prior
}

// pace is how many times longer than the middle site this one takes, by the classes other than one.
func (s *site) pace(common *commonGround, without Work) float64 {
	logs, weights := 0.0, 1.0
	for _, v := range s.services {
		if usual := common.seconds[v.work]; usual > 0 && v.jobs > 0 && v.work != without {
			weight := min(v.jobs, tellingJobs)
			logs, weights = logs+weight*math.Log(v.seconds/usual), weights+weight
		}
	}
	return math.Exp(logs / weights)
}

// priorSeconds is 0 if nothing is known of the class.
func (s *site) priorSeconds(v *service, common *commonGround) float64 {
	if v.described > 0 {
		return v.described
	}
	return common.seconds[v.work] * s.pace(common, v.work)
}
