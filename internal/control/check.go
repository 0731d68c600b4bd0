package control

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/control/learn"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/mva"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Bounds on reports. They are far from real use, and keep the live model within a model's limits.
const (
	maxListed = 1_000 // classes and tasks, resources, or kinds of background work
	minWindow = 1e-6
	maxWindow = 3600
	maxAmount = 1e11
	// maxMagnitude is a model's own limit, past which a correction must not take a declared figure.
	maxMagnitude = 1e12
	// maxRemembered bounds the classes and tasks of one site over many reports, and maxClasses the fleet's.
	maxRemembered, maxClasses = 2_000, 5_000
	// maxEffort bounds the arithmetic in solving one site's queues exactly, which a round does dozens of times.
	maxEffort = 1e7
	// maxVisits bounds closed chains times resources, with which the work of approximating them grows.
	maxVisits = 2_500
)

var errTooManyClasses = fmt.Errorf("with those of its recent reports, the site would have over %d classes and tasks", maxRemembered)

// checkShape refuses a report that is too large or ambiguous to lay over the declared site.
func checkShape(report *sluicev1.ReportRequest) error {
	site := report.GetSite()
	if site.GetLayered() != nil {
		return errors.New("a report cannot describe a layered site; declare that in the optimizer's model")
	}
	if max(len(report.GetClasses()), len(site.GetResources()), len(site.GetBackground())) > maxListed {
		return fmt.Errorf("a report may list at most %d classes, resources or kinds of background work", maxListed)
	}
	if len(report.GetRoundTrips()) > maxRemembered {
		return fmt.Errorf("a report may list at most %d round trips", maxRemembered)
	}
	for name, seconds := range report.GetRoundTrips() {
		if err := cmp.Or(fleet.CheckName("site", name), checkRange("a round trip", seconds)); err != nil {
			return err
		}
	}
	return cmp.Or(checkNames("resource", site.GetResources()), checkNames("background load", site.GetBackground()))
}

// checkReport refuses nonsense. site is the report's site laid over the declared one.
func checkReport(site *sluicev1.Site, report *sluicev1.ReportRequest) error {
	if err := cmp.Or(
		checkWindow(report.GetWindow()),
		checkAmounts("service_scv", report.GetServiceScv(), site),
		checkAmounts("utilization", report.GetUtilization(), site),
	); err != nil {
		return err
	}
	seen := map[workKey]bool{}
	for _, class := range report.GetClasses() {
		key := workKey{class.GetClass(), class.GetTask()}
		if err := cmp.Or(fleet.CheckName("class", key.class), fleet.CheckName("task", cmp.Or(key.task, key.class))); err != nil {
			return err
		}
		if seen[key] {
			return fmt.Errorf("%s is listed twice", key)
		}
		seen[key] = true
		if err := checkClass(site, class, report.GetWindow()); err != nil {
			return fmt.Errorf("%s: %w", key, err)
		}
	}
	return nil
}

// checkSite holds a site to the rules of a model file, except that it may lack resources:
// that keeps it from getting work, not from being an origin.
func checkSite(site *sluicev1.Site) error {
	whole := renamePoolUsers(proto.CloneOf(site), func(string) []string { return nil })
	for _, work := range whole.GetBackground() {
		for name := range work.GetDemands() {
			if len(whole.GetResources()) <= maxListed {
				findOrAdd(&whole.Resources, name, &sluicev1.Resource{Name: name})
			}
		}
	}
	if len(whole.GetResources()) == 0 && whole.GetLayered() == nil {
		whole.Resources = learn.NoResources()
	}
	if err := model.Validate(&sluicev1.Model{Sites: []*sluicev1.Site{whole}}); err != nil {
		return fmt.Errorf("site: %s", strings.TrimPrefix(firstLine(err), "sites[0]."))
	}
	return nil
}

// limitEffort keeps a reported site from slowing every round, unless the model's entry for it is as bad.
// It has large closed populations approximated, and refuses more chains than even that can handle.
func limitEffort(site, declared *sluicev1.Site) error {
	if needed := visits(site); needed > maxVisits && needed > 2*visits(declared) {
		return fmt.Errorf("its background is too large to solve every round: closed chains times resources may be at most %d; merge some chains", maxVisits)
	}
	if needed := effort(site); needed > maxEffort && needed > 2*effort(declared) {
		site.Approximate = true
	}
	return nil
}

func visits(site *sluicev1.Site) (count int) {
	for _, work := range site.GetBackground() {
		if work.GetPopulation() > 0 {
			count += len(site.GetResources())
		}
	}
	return count
}

func effort(site *sluicev1.Site) float64 {
	var centres []mva.Centre
	for _, resource := range site.GetResources() {
		centres = append(centres, mva.Centre{Servers: fleet.Servers(resource)})
	}
	var chains []mva.Chain
	for _, work := range site.GetBackground() {
		chain := mva.Chain{Population: int(work.GetPopulation()), ThinkTime: 1}
		for _, resource := range site.GetResources() {
			chain.Demands = append(chain.Demands, work.GetDemands()[resource.GetName()])
		}
		chains = append(chains, chain)
	}
	network, err := mva.NewNetwork(centres, chains)
	if err != nil {
		return math.Inf(1)
	}
	return network.Work()
}

func checkWindow(seconds float64) error {
	if !(seconds >= minWindow && seconds <= maxWindow) {
		return fmt.Errorf("window is %v; it must be from %v to %v seconds", seconds, minWindow, maxWindow)
	}
	return nil
}

func checkClass(site *sluicev1.Site, class *sluicev1.ClassReport, window float64) error {
	if class.GetErrors() > class.GetCompletions() {
		return fmt.Errorf("%d errors among %d completions", class.GetErrors(), class.GetCompletions())
	}
	problems := []error{
		checkRange("arrivals", class.GetArrivals()),
		checkRange("the arrival rate", class.GetArrivals()/window),
		checkRange("completions", float64(class.GetCompletions())),
		checkRange("response_seconds", class.GetResponseSeconds()),
		checkAmounts("service_seconds", class.GetServiceSeconds(), site),
		checkAmounts("declared_demands", class.GetDeclaredDemands(), site),
	}
	for resource, e := range class.GetEstimatedDemands() {
		problems = append(problems,
			checkAmounts("estimated_demands", map[string]float64{resource: e.GetSeconds()}, site), checkRange("standard_error", min(e.GetStandardError(), maxAmount)))
	}
	for _, resource := range site.GetResources() {
		problems = append(problems, checkRange("service_seconds times speed", class.GetServiceSeconds()[resource.GetName()]*fleet.Speed(resource)))
	}
	return cmp.Or(problems...)
}

func checkNames[T named](what string, items []T) error {
	for i, item := range items {
		if err := fleet.CheckName(what, item.GetName()); err != nil {
			return err
		}
		if slices.ContainsFunc(items[:i], func(earlier T) bool { return earlier.GetName() == item.GetName() }) {
			return fmt.Errorf("%s %q is listed twice", what, item.GetName())
		}
	}
	return nil
}

func checkAmounts(what string, amounts map[string]float64, site *sluicev1.Site) error {
	if resource, lacks := lacking(site.GetResources(), amounts); lacks {
		return fmt.Errorf("%s names resource %.100q, which the site does not have", what, resource)
	}
	for resource, amount := range amounts {
		if err := checkRange(what, amount); err != nil {
			return fmt.Errorf("resource %q: %w", resource, err)
		}
	}
	return nil
}

func checkRange(what string, value float64) error {
	if value < 0 || value > maxAmount || math.IsNaN(value) {
		return fmt.Errorf("%s is %v; it must be from 0 to %v", what, value, maxAmount)
	}
	return nil
}

func firstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}
