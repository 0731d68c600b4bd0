package model

import (
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/flowdev"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// sumRounding is how far short of capacity the loads that exactly fill a resource may add up.
const sumRounding = 1e-13

// traffic is where a routing sends the work.
type traffic struct {
	*compiledFleet
	// factor multiplies every arrival rate.
	factor  float64
	byClass []classTraffic
	// load is by coordinate, open background included.
	load []float64
	// leaving is the rate of moves out of each zone that has a quota.
	leaving []float64
	rows    []*sluicev1.Row
	// hop is scratch space.
	hop []flowdev.Use
}

// classTraffic describes the mean job of a class.
type classTraffic struct {
	// visits is the chance of each host, by task.
	visits [][]float64
	// latency, cost and linkUses are its totals over all moves. The last is by coordinate, from the first link's on.
	latency, cost float64
	linkUses      []float64
}

func (f *compiledFleet) newTraffic(route router, factor float64, keepRows bool) (*traffic, error) {
	if keepRows {
		if err := f.checkRows(route); err != nil {
			return nil, err
		}
	}
	t := &traffic{compiledFleet: f, factor: factor, byClass: make([]classTraffic, len(f.classes)), leaving: make([]float64, len(f.quotas))}
	for i, c := range f.classes {
		t.byClass[i].linkUses = make([]float64, f.resources-f.firstLink())
		for _, task := range c.tasks {
			t.byClass[i].visits = append(t.byClass[i].visits, make([]float64, len(task.hosts)))
		}
	}
	err := f.follow(route, func(d decision, reach float64, targets []target) {
		for _, to := range targets {
			t.add(d, to.host, reach*to.share)
		}
		if keepRows && len(targets) > 0 {
			t.rows = append(t.rows, f.rowOf(d, targets))
		}
	})
	if err != nil {
		return nil, err
	}
	t.addLoads()
	return t, nil
}

func (f *compiledFleet) links() []station { return f.stations[len(f.sites):] }

// firstLink returns the coordinate at which those of the links begin.
func (f *compiledFleet) firstLink() int {
	last := &f.sites[len(f.sites)-1]
	return last.first + len(last.bounds)
}

func (t *traffic) rate(class int) float64 { return t.factor * t.classes[class].rate }

func (t *traffic) add(d decision, host int, chance float64) {
	c, own := &t.classes[d.class], &t.byClass[d.class]
	own.visits[d.task][host] += chance
	site := c.tasks[d.task].hosts[host].site
	if site == d.from {
		return
	}
	r := t.routes.between(d.from, site)
	own.latency += chance * r.latency
	own.cost += chance * c.transfer * r.cost
	t.hop = r.appendUses(t.hop[:0], c)
	for _, use := range t.hop {
		own.linkUses[use.Resource-t.firstLink()] += chance * use.Amount
	}
	if quota := t.quotaOf[d.origin]; quota != noQuota && quota == t.quotaOf[d.from] && quota != t.quotaOf[site] {
		t.leaving[quota] += chance * t.rate(d.class)
	}
}

func (t *traffic) addLoads() {
	t.load = make([]float64, t.resources)
	for i := range t.stations {
		copy(t.stations[i].own(t.load), t.stations[i].base)
	}
	for i, own := range t.byClass {
		for k, visits := range own.visits {
			for h, chance := range visits {
				if chance > 0 {
					addUses(t.load, t.classes[i].tasks[k].hosts[h].uses, chance*t.rate(i))
				}
			}
		}
		floats.AddScaled(t.load[t.firstLink():], t.rate(i), own.linkUses)
	}
}

func addUses(load []float64, uses []flowdev.Use, rate float64) {
	for _, use := range uses {
		load[use.Resource] += rate * use.Amount
	}
}

func priceUses(prices []float64, uses []flowdev.Use) float64 {
	sum := 0.0
	for _, use := range uses {
		sum += prices[use.Resource] * use.Amount
	}
	return sum
}

// overload returns nil if the traffic fits, and otherwise the full resources and the factor that would just fit.
func (t *traffic) overload() *flowdev.OverloadError {
	factor, full := t.linearRoom(1)
	if sooner, curved := t.curvedRoom(factor); sooner < factor {
		factor, full = sooner, append(curved, full...)
	}
	if len(full) == 0 {
		return nil
	}
	return &flowdev.OverloadError{LoadFactor: factor, Bottlenecks: full}
}

// linearRoom returns the factor on the movable load, up to most, that fills a resource, and all that most would fill.
func (t *traffic) linearRoom(most float64) (factor float64, full []int) {
	factor = most
	for i := range t.stations {
		s := &t.stations[i]
		for j, load := range s.own(t.load) {
			room, moved := s.bounds[j].Capacity-s.base[j], load-s.base[j]
			if load+(most-1)*moved < s.bounds[j].Capacity*(1-sumRounding) {
				continue
			}
			if full = append(full, s.first+j); room <= 0 {
				factor = 0
			} else {
				factor = math.Min(factor, room/moved)
			}
		}
	}
	return factor, full
}

// delay returns the objective without route costs, from each station's weighted cost.
func (t *traffic) delay(stationCosts []float64) float64 {
	sum := 0.0
	for _, cost := range stationCosts {
		sum += cost
	}
	for i, own := range t.byClass {
		sum += t.objective.open * t.rate(i) * own.latency
	}
	return t.perJob(sum)
}

// perJob divides by the weighted rate of all work.
func (t *traffic) perJob(total float64) float64 {
	rate := t.weightedRate()
	if rate == 0 {
		return 0
	}
	return total / rate
}

func (t *traffic) weightedRate() (rate float64) {
	for i := range t.classes {
		rate += t.objective.open * t.rate(i)
	}
	for i := range t.stations {
		s := &t.stations[i]
		rate += t.objective.open * s.replicas * s.baseRate
		for _, weighted := range s.weights.Chains {
			rate += weighted
		}
	}
	return rate
}

// priceStations returns each station's term of the objective, and the marginal cost of each resource's load.
func (t *traffic) priceStations() (costs, prices []float64, err error) {
	costs, prices = make([]float64, len(t.stations)), make([]float64, t.resources)
	err = t.eachStation(func(i int) (err error) {
		s := &t.stations[i]
		costs[i], err = s.cost(s.own(t.load), t.objective.open, s.own(prices))
		return err
	})
	return costs, prices, err
}
