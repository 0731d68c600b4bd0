package control

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/control/learn"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// anywhere is the key that matches every site.
const anywhere = fleet.Anywhere

// siteFacts is a site's state at one moment, which later reports do not change.
type siteFacts struct {
	site, declared   *sluicev1.Site
	reported, silent bool
	health           *sluicev1.SiteHealth
	// recheckAt is when a figure that the last report changed will have been reported again.
	recheckAt time.Time
	// rates are by class. lapsedRates are from reporters that have gone, and the last resort.
	rates, lapsedRates map[string]float64
	// countedRates are the part of rates that schedulers and proxies count.
	countedRates map[string]float64
	work         map[workKey]workState
	roundTrips   map[string]float64
	epoch        *epoch

	// belief is what the times of its jobs have shown, if anything. learnt holds the demands that come from doors.
	belief *sluicev1.SiteBelief
	learnt map[workKey]*sluicev1.WorkStatus
	// hasDoors says that doors report it as their origin.
	hasDoors bool
}

func (s *siteState) snapshot(now time.Time, silentAfter time.Duration) *siteFacts {
	facts := &siteFacts{
		site: s.site, declared: s.declared, reported: s.reported(), silent: s.silent(now, silentAfter), health: s.health,
		work: map[workKey]workState{}, roundTrips: s.roundTrips, epoch: s.finished,
	}
	if s.restated {
		facts.recheckAt = s.reportedAt.Add(min(duration(1.5*s.window), silentAfter))
	}
	facts.rates, facts.lapsedRates = s.counters.rates(now)
	facts.countedRates = maps.Clone(facts.rates)
	for class, arrivals := range s.arrivals {
		if _, counted := facts.rates[class]; !counted {
			facts.rates[class] = arrivals.rate.steady().mean()
		}
	}
	for key, work := range s.work {
		copied := *work
		copied.windows = nil
		facts.work[key] = copied
	}
	return facts
}

// viewInputs are what a view is made from.
type viewInputs struct {
	declared  *sluicev1.Model
	reported  []*siteFacts
	drained   []string
	lessons   lessons
	excluded  map[string]exclusion // the sites that kept the solver from routing the rest
	economies map[string]economy   // for the sites that are too dear to solve in full
	routed    []*sluicev1.Row      // the rows in force
}

// view is the part of the fleet that is known well enough to solve, and what was left out of it.
type view struct {
	viewInputs
	// model is valid whenever it has a class. Its demands are spelled out site by site.
	model      *sluicev1.Model
	basis      *sluicev1.Basis
	classes    []*sluicev1.ClassStatus
	work       map[string][]*sluicev1.WorkStatus // by site
	roundTrips []*sluicev1.RoundTrip
	warnings   []*sluicev1.Warning

	// sites are those of the inputs, with the beliefs laid over them, and the sites that only doors know.
	sites []*siteFacts
	// described is what the model and agents say of the sites with a belief, and overruled the factor on its times where the belief differs.
	described map[string]learn.Description
	overruled map[string]float64
	hasPrices bool

	site     map[string]*siteFacts
	isZone   map[string]bool
	useless  map[string]bool               // sites that can only be origins
	excused  map[string]bool               // those of them that are drained, down or full
	refused  map[placement]bool            // what agents say that their sites cannot run
	suspects []placement                   // claims of capacity that are not believed
	rates    map[string]map[string]float64 // by class and origin
	// keys lists the work in the model, and hosts gives its demands by site.
	keys  []workKey
	hosts map[workKey]map[string]*sluicev1.Demands
}

func newView(inputs viewInputs) *view {
	declared := inputs.declared
	v := &view{
		viewInputs: inputs,
		model:      shallow(declared),
		basis: &sluicev1.Basis{
			NeedsModel: len(declared.GetRoutes())+len(declared.GetZones())+proto.Size(declared.GetObjective()) > 0,
		},
		work: map[string][]*sluicev1.WorkStatus{}, site: map[string]*siteFacts{},
		isZone: map[string]bool{}, useless: map[string]bool{}, excused: map[string]bool{}, refused: map[placement]bool{},
		rates: map[string]map[string]float64{}, hosts: map[workKey]map[string]*sluicev1.Demands{},
	}
	v.model.Sites, v.model.Routes, v.model.Zones, v.model.Classes = nil, nil, nil, nil
	v.believe()
	v.economize()
	for _, facts := range v.sites {
		v.addSite(facts)
	}
	v.addRoutes(declared.GetRoutes())
	v.addLearntRoutes()
	for _, zone := range declared.GetZones() {
		if v.isZone[zone.GetName()] {
			v.model.Zones = append(v.model.Zones, zone)
		}
	}
	v.addClasses(declared.GetClasses())
	return v
}

// exclusion is why a site gets no work.
type exclusion struct{ code, why string }

// without returns the view less some sites, or nil if it already lacks them.
func (v *view) without(sites map[string]exclusion) *view {
	inputs := v.viewInputs
	inputs.excluded = map[string]exclusion{}
	maps.Copy(inputs.excluded, v.excluded)
	maps.Copy(inputs.excluded, sites)
	if len(inputs.excluded) == len(v.excluded) {
		return nil
	}
	return newView(inputs)
}

func fullAt(resource string) exclusion {
	return exclusion{warnSiteSaturated, fmt.Sprintf("background work alone fills resource %q", resource)}
}

// throughput is the most work that one replica's resource can do in a second.
func throughput(resource *sluicev1.Resource) float64 {
	servers := fleet.Capacity(resource)
	if curve := resource.GetThroughputCurve(); len(curve) > 0 {
		servers = slices.Max(curve)
	}
	return servers * fleet.Speed(resource)
}

func (v *view) canRun(key workKey) func(site string) bool {
	return func(site string) bool { return v.hosts[key][site] != nil }
}

func (v *view) allSilent() bool {
	return v.basis.GetReportingSites() > 0 && !v.lessons.hasDoors() && !slices.ContainsFunc(v.sites, func(facts *siteFacts) bool { return facts.reported && !facts.silent })
}

func (v *view) warn(code, site, class, format string, args ...any) {
	v.warnings = append(v.warnings, newWarning(code, site, class, format, args...))
}

func (v *view) addSite(facts *siteFacts) {
	site, name := facts.site, facts.site.GetName()
	v.site[name] = facts
	if site.GetZone() != "" {
		v.isZone[site.GetZone()] = true
	}
	if facts.reported {
		v.basis.ReportingSites++
	}
	if out := v.obstacle(facts); out.code != "" {
		v.warn(out.code, name, "", "site %q gets no work: %s", name, out.why)
		v.useless[name], v.excused[name] = true, out.code != warnSiteIncomplete
	} else if len(site.GetResources()) == 0 && site.GetLayered() == nil {
		// With an agent or a proxy it is a gateway. With neither, its resources may be still to come.
		if !facts.reported && len(facts.lapsedRates) == 0 && !facts.hasDoors {
			v.warn(warnSiteIncomplete, name, "", "site %q gets no work: it has no resources, and no agent has reported any", name)
		}
		v.useless[name] = true
	}
	if v.useless[name] {
		site = proto.CloneOf(site)
		site.Resources, site.Background, site.Pools, site.Layered = learn.NoResources(), nil, nil, nil
	}
	v.model.Sites = append(v.model.Sites, site)
}

// obstacle says why a site can take no work, if it cannot.
func (v *view) obstacle(facts *siteFacts) exclusion {
	site := facts.site
	if slices.Contains(v.drained, site.GetName()) {
		return exclusion{warnSiteDrained, "an operator drained it"}
	}
	if facts.health != nil && !facts.health.GetUp() {
		return exclusion{warnSiteDown, fmt.Sprintf("its agent finds it down: %.200q", facts.health.GetReason())}
	}
	for _, work := range site.GetBackground() {
		if resource, lacks := lacking(site.GetResources(), work.GetDemands()); lacks {
			return exclusion{warnSiteIncomplete, fmt.Sprintf("background %q needs resource %q, which is not known", work.GetName(), resource)}
		}
	}
	for _, resource := range site.GetResources() {
		if openBackground(site, resource) >= throughput(resource) {
			return fullAt(resource.GetName())
		}
	}
	if e := v.economies[site.GetName()]; e.fidelity == notAtAll {
		return exclusion{warnSiteTooDear, e.why}
	}
	return v.excluded[site.GetName()]
}
