package whatif

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// setter changes numbers as a setting says, and remembers the first that it could not.
type setter struct {
	*sluicev1.Setting
	err error
}

func (s *setter) number(old float64) float64 {
	switch s.GetArithmetic() {
	case sluicev1.Arithmetic_ARITHMETIC_ADD:
		return old + s.GetValue()
	case sluicev1.Arithmetic_ARITHMETIC_MULTIPLY:
		return old * s.GetValue()
	default:
		return s.GetValue()
	}
}

// factor is the value of a setting that multiplies arrivals.
func (s *setter) factor() float64 {
	if s.GetArithmetic() == sluicev1.Arithmetic_ARITHMETIC_ADD {
		s.err = errors.New("arrivals are scaled by a factor, which cannot be added to")
	}
	return s.GetValue()
}

// count is number for whole things. Only a product is rounded.
func (s *setter) count(what string, old int, least float64) *uint32 {
	n := s.number(float64(old))
	if s.GetArithmetic() == sluicev1.Arithmetic_ARITHMETIC_MULTIPLY {
		n = math.Round(n)
	}
	if n != math.Trunc(n) || n < least || n > math.MaxUint32 {
		s.err = cmp.Or(s.err, fmt.Errorf("%s would be %v; it must be a whole number, at least %v and not too large", what, n, least))
		return nil
	}
	return new(uint32(n))
}

func (d *draft) set(setting *sluicev1.Setting) (err error) {
	if value := setting.GetValue(); math.IsNaN(value) || math.IsInf(value, 0) {
		return fmt.Errorf("%v is not a finite number", value)
	}
	if _, known := sluicev1.Arithmetic_name[int32(setting.GetArithmetic())]; !known {
		return fmt.Errorf("unknown arithmetic %d", setting.GetArithmetic())
	}
	s, target, part := &setter{Setting: setting}, setting.GetParameter().GetTarget(), setting.GetParameter().GetPart()
	switch setting.GetParameter().GetKind() {
	case sluicev1.ParameterKind_PARAMETER_KIND_SCALE:
		err = d.scale(target, "*", s.factor())
	case sluicev1.ParameterKind_PARAMETER_KIND_SCALE_ORIGIN:
		err = d.scale("*", target, s.factor())
	case sluicev1.ParameterKind_PARAMETER_KIND_SERVERS:
		err = d.setServers(target, part, s)
	case sluicev1.ParameterKind_PARAMETER_KIND_SPEED:
		err = d.setSpeed(target, part, s)
	case sluicev1.ParameterKind_PARAMETER_KIND_THREADS:
		err = d.setThreads(target, part, s)
	case sluicev1.ParameterKind_PARAMETER_KIND_REPLICAS:
		var sites []*sluicev1.Site
		sites, err = d.sitesAt(target)
		for _, site := range sites {
			site.Replicas = s.count("replicas", fleet.Replicas(site), 1)
		}
	case sluicev1.ParameterKind_PARAMETER_KIND_BACKGROUND:
		err = d.setBackground(target, part, s)
	case sluicev1.ParameterKind_PARAMETER_KIND_THINK_TIME:
		err = d.setThinkTime(target, s)
	case sluicev1.ParameterKind_PARAMETER_KIND_LATENCY:
		err = d.editRoutes(target, part, func(route *sluicev1.Route) { route.Latency = s.number(route.GetLatency()) })
	case sluicev1.ParameterKind_PARAMETER_KIND_ROUTE_COST:
		err = d.editRoutes(target, part, func(route *sluicev1.Route) { route.Cost = s.number(route.GetCost()) })
	case sluicev1.ParameterKind_PARAMETER_KIND_OBJECTIVE:
		err = d.setObjective(target, s)
	default:
		err = errors.New("a parameter is missing, or of a kind that this version does not know")
	}
	return cmp.Or(err, s.err)
}

// scale multiplies arrival rates, and the clients of a class that has those in their place.
func (d *draft) scale(className, place string, factor float64) error {
	if factor < 0 {
		return fmt.Errorf("cannot scale arrivals by %v, which is negative", factor)
	}
	classes, err := pick("class", d.model.GetClasses(), className)
	if err != nil {
		return err
	}
	sites, err := d.sitesAt(place)
	scaled, within := false, make(map[string]bool, len(sites))
	for _, site := range sites {
		within[site.GetName()] = true
	}
	for _, class := range classes {
		for _, origin := range slices.Concat(slices.Collect(maps.Keys(class.GetArrivals())), slices.Collect(maps.Keys(class.GetPopulation()))) {
			scaled = within[origin] && scaleOrigin(class, origin, factor) || scaled
		}
	}
	if err == nil && !scaled && place != "*" {
		return fmt.Errorf("no work arrives at %q", place)
	}
	return err
}

func scaleOrigin(class *sluicev1.Class, origin string, factor float64) (isOrigin bool) {
	rate, open := class.GetArrivals()[origin]
	if open {
		class.Arrivals[origin] = rate * factor
	}
	clients, closed := class.GetPopulation()[origin]
	if closed {
		class.Population[origin] = uint32(min(math.Round(float64(clients)*factor), math.MaxUint32))
	}
	return open || closed
}

func (d *draft) setThinkTime(className string, s *setter) error {
	classes, err := pick("class", d.model.GetClasses(), className)
	for _, class := range classes {
		// Validation refuses a think time for an open class that is named.
		if className != "*" || fleet.IsClosed(class) {
			class.ThinkTime = new(s.number(class.GetThinkTime()))
		}
	}
	return err
}

func (d *draft) backgroundAt(place, name string) ([]*sluicev1.Background, error) {
	sites, err := d.sitesAt(place)
	if err != nil {
		return nil, err
	}
	var all []*sluicev1.Background
	for _, site := range sites {
		all = append(all, site.GetBackground()...)
	}
	return pick("background load", all, cmp.Or(name, "*"))
}

func (d *draft) setBackground(place, name string, s *setter) error {
	picked, err := d.backgroundAt(place, name)
	for _, work := range picked {
		if work.Population != nil {
			work.Population = s.count("population", int(work.GetPopulation()), 0)
		} else {
			work.Rate = new(s.number(work.GetRate()))
		}
	}
	return err
}

// editRoutes changes what the moves between two places pay, and nothing else about them.
// The first match counts, so each route's overlap with those moves goes in front, in order.
func (d *draft) editRoutes(from, to string, change func(*sluicev1.Route)) error {
	starts, err := d.overlaps(from)
	if err != nil {
		return err
	}
	ends, err := d.overlaps(to)
	if err != nil {
		return err
	}
	var front []*sluicev1.Route
	free, covered := &sluicev1.Route{From: "*", To: "*"}, map[[2]string]bool{}
	for _, route := range append(slices.Clip(d.model.GetRoutes()), free) {
		if start, end := starts[route.GetFrom()], ends[route.GetTo()]; start != "" && end != "" && !covered[[2]string{start, end}] {
			covered[[2]string{start, end}] = true
			route = rerouted(route, start, end)
			change(route)
			front = append(front, route)
			if start == from && end == to {
				break
			}
		}
	}
	d.model.Routes = append(front, d.model.Routes...)
	return d.grow(len(front))
}

// overlaps maps each place that shares a site with the given one to the narrower of the two.
func (d *draft) overlaps(place string) (map[string]string, error) {
	sites, err := d.sitesAt(place)
	narrower := map[string]string{"*": place}
	for _, site := range sites {
		narrower[site.GetName()], narrower[site.GetZone()] = site.GetName(), place
		if place == "*" {
			narrower[site.GetZone()] = site.GetZone()
		}
	}
	return narrower, err
}

func (d *draft) setObjective(field string, s *setter) error {
	objective := cmp.Or(d.model.GetObjective(), &sluicev1.Objective{})
	d.model.Objective = objective
	open, background := fleet.Weights(objective)
	switch field {
	case "open_weight":
		objective.OpenWeight = new(s.number(open))
	case "background_weight":
		objective.BackgroundWeight = new(s.number(background))
	case "cost_price":
		objective.CostPrice = new(s.number(objective.GetCostPrice()))
	default:
		return unknown("part of the objective", field, []string{"open_weight", "background_weight", "cost_price"})
	}
	return nil
}
