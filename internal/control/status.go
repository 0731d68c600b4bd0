package control

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Codes of warnings. Scripts depend on them.
const (
	warnSiteSilent      = "site_silent"
	warnSiteIncomplete  = "site_incomplete"
	warnSiteSaturated   = "site_saturated"
	warnSiteSimplified  = "site_simplified"
	warnSiteTooDear     = "site_set_aside"
	warnClassIncomplete = "class_incomplete"
	warnDemandsUnknown  = "demands_unknown"
	warnTaskUnknown     = "task_unknown"
	warnReportRefused   = "report_refused"
	warnOverloaded      = "overloaded"
	warnSolveFailed     = "solve_failed"
	warnTableHeld       = "table_held"
	warnSiteDrained     = "site_drained"
	warnSiteDown        = "site_down"
	warnSiteFailing     = "site_failing"
	warnSiteImplausible = "site_implausible"
	warnRateImplausible = "rate_implausible"
	warnAllSilent       = "all_silent"
	warnModelCorrected  = "model_corrected"
	warnPinUnmet        = "pin_unmet"
	warnNotPublishing   = "not_publishing"
	warnDoorDoubted     = "door_doubted"
	warnDoorsSilent     = "doors_silent"
	warnSiteSlowed      = "site_slowed"
	warnOriginUnknown   = "origin_unknown"
)

const (
	maxRefusals = 100
	// refusalLife is how long a refusal is shown if no good report follows it.
	refusalLife = 5 * time.Minute
)

type refusal struct {
	at     time.Time
	reason string
}

func (c *Core) noteRefusalLocked(now time.Time, site string, err error) {
	maps.DeleteFunc(c.refusals, func(name string, r refusal) bool { return name == site || now.Sub(r.at) > refusalLife })
	if len(c.refusals) < maxRefusals {
		c.refusals[site] = refusal{now, err.Error()}
	}
}

// Status describes the fleet's sites as they are now, and the outcome of the latest step.
func (c *Core) Status(now time.Time) (status *sluicev1.GetStatusResponse) {
	if err := c.guard("the status", func() error { status = c.status(now); return nil }); err != nil {
		return &sluicev1.GetStatusResponse{Decision: err.Error()}
	}
	return status
}

// beginStatus returns what the lock guards: part of the status, the latest round, and the prediction for the table in force.
func (c *Core) beginStatus(now time.Time) (*sluicev1.GetStatusResponse, *round, *sluicev1.Plan) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.last
	status := &sluicev1.GetStatusResponse{
		Generation: c.published.GetGeneration(), PublishedAt: c.published.GetPublishedAt(), Reason: c.published.GetReason(),
		Decision: r.decision, Warnings: slices.Clone(r.warnings),
		Overrides: c.overridesLocked(), RoundTrips: r.view.roundTrips,
	}
	c.addSitesLocked(now, status)
	// A proposal is in force once a table of its moment is.
	if r.proposal != nil && proto.Equal(r.proposal.GetPublishedAt(), c.published.GetPublishedAt()) {
		return status, r, r.plan
	}
	return status, r, r.standing
}

func (c *Core) status(now time.Time) *sluicev1.GetStatusResponse {
	status, r, prediction := c.beginStatus(now)
	plain := r.plain()
	status.Classes, status.Warnings = plain.classes, append(status.Warnings, r.view.warnings...)
	plain.addLearnt(status)
	for _, site := range status.GetSites() {
		site.Work = plain.work[site.GetName()]
	}
	status = proto.CloneOf(status)
	r.addControl(status)
	if len(r.carried) > 0 {
		status.MaxLoadFactor = new(slices.Min(slices.Collect(maps.Values(r.carried))))
	} else if prediction != nil && prediction.MaxLoadFactor == nil {
		addPrediction(status, prediction)
	}
	return status
}

// addControl adds what the loop is doing beyond following the model.
func (r *round) addControl(status *sluicev1.GetStatusResponse) {
	warn := func(code, site, format string, args ...any) {
		status.Warnings = append(status.Warnings, newWarning(code, site, "", format, args...))
	}
	if status.GetOverrides().GetAdviseOnly() {
		warn(warnNotPublishing, "", "advise-only mode: 'sluice advice' shows what would be published")
	} else if status.GetOverrides().GetFrozen() {
		warn(warnNotPublishing, "", "publishing is frozen, even if a site fails, until 'sluice unfreeze'")
	}
	shed := r.carried.shed(r.view.model)
	for _, class := range status.GetClasses() {
		class.Shed = shed[class.GetName()]
	}
	for _, site := range status.GetSites() {
		name := site.GetName()
		if modelError := r.timings[name].modelError; modelError != nil {
			site.ModelError = new(*modelError)
		}
		if factor, overruled := r.plain().overruled[name]; overruled {
			site.Correction = &factor
			warn(warnModelCorrected, name, "the response times of site %q do not fit its description, so what was learnt is used: its jobs take %.2f times as long", name, factor)
		}
		for _, work := range site.GetWork() {
			if ramp := r.holds[placement{workKey{work.GetClass(), work.GetTask()}, name}].ramp; ramp > 0 {
				work.Ramp = &ramp
			}
		}
	}
}

func (c *Core) addSitesLocked(now time.Time, status *sluicev1.GetStatusResponse) {
	warn := func(code, site, message string) {
		status.Warnings = append(status.Warnings, &sluicev1.Warning{Code: code, Site: site, Message: message})
	}
	for _, name := range slices.Sorted(maps.Keys(c.fleet)) {
		site := c.fleet[name].status(now, c.options.SilentAfter)
		status.Sites = append(status.Sites, site)
		if site.GetState() == sluicev1.SiteState_SITE_STATE_SILENT {
			warn(warnSiteSilent, name, fmt.Sprintf("site %q has stopped reporting; its last figures stand, and it gains no share", name))
		}
		if state := c.fleet[name]; state.declared == nil && !state.reported() && len(c.declared.GetSites()) > 0 {
			warn(warnOriginUnknown, name, fmt.Sprintf("arrivals are reported at %q, which neither the model nor an agent describes; if it is misspelt, use 'sluice forget'", name))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.refusals)) {
		if r := c.refusals[name]; now.Sub(r.at) <= refusalLife {
			warn(warnReportRefused, name, fmt.Sprintf("the last report of site %q was refused: %s", name, r.reason))
		}
	}
}

func (s *siteState) status(now time.Time, silentAfter time.Duration) *sluicev1.SiteStatus {
	status := &sluicev1.SiteStatus{Name: s.site.GetName(), Zone: s.site.GetZone(), State: sluicev1.SiteState_SITE_STATE_DECLARED}
	status.Down = s.down()
	if s.reported() {
		status.State, status.ReportAge = sluicev1.SiteState_SITE_STATE_REPORTING, new(max(0, now.Sub(s.reportedAt).Seconds()))
		if s.silent(now, silentAfter) {
			status.State = sluicev1.SiteState_SITE_STATE_SILENT
		}
	}
	for _, resource := range s.site.GetResources() {
		entry := &sluicev1.ResourceStatus{Name: resource.GetName()}
		if measured, ok := s.utilization[resource.GetName()]; ok {
			entry.MeasuredUtilization = &measured
		}
		if scv, ok := s.scv[resource.GetName()]; ok {
			entry.MeasuredScv = &scv
		}
		status.Resources = append(status.Resources, entry)
	}
	return status
}

func addPrediction(status *sluicev1.GetStatusResponse, plan *sluicev1.Plan) {
	status.Delay = new(plan.GetDelay())
	for _, class := range status.GetClasses() {
		if result := find(plan.GetClasses(), class.GetName()); result != nil {
			class.ResponseTime = new(result.GetResponseTime())
		}
	}
	results := map[string][]*sluicev1.ResourceResult{}
	for _, site := range plan.GetSites() {
		results[site.GetName()] = site.GetResources()
	}
	for _, site := range status.GetSites() {
		for _, resource := range site.GetResources() {
			if result := find(results[site.GetName()], resource.GetName()); result != nil {
				resource.PredictedUtilization = new(result.GetUtilization())
			}
		}
	}
}

func describeBottlenecks(all []*sluicev1.Bottleneck) string {
	var names []string
	for _, b := range all {
		switch {
		case b.GetZone() != "":
			names = append(names, fmt.Sprintf("zone %q", b.GetZone()))
		case b.GetSite() == "":
			names = append(names, fmt.Sprintf("link %q", b.GetResource()))
		default:
			names = append(names, fmt.Sprintf("%q at %q", b.GetResource(), b.GetSite()))
		}
	}
	return abridge(names)
}
