package queries

import (
	"fmt"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// mostListed bounds each list in an error, which travels in a header.
const mostListed = 12

// Snapshot is what an optimizer knows at one moment. Nothing in it may be changed.
type Snapshot struct {
	whatif.Fleet
	Status *sluicev1.GetStatusResponse
}

// Ready returns FAILED_PRECONDITION, with what is missing, unless the fleet can be solved.
// A follower knows nothing of the fleet, and sends the caller to the leader.
func (s Snapshot) Ready() error {
	if err := leaderconn.Refusal(s.Status.GetLeadership()); err != nil {
		return err
	}
	if len(s.Model.GetClasses()) > 0 {
		return nil
	}
	return status.Error(codes.FailedPrecondition, "the fleet cannot be solved yet: no class has both arrivals and a site to run at"+s.missing())
}

// missing gives a line to the silent sites and to each warning.
func (s Snapshot) missing() string {
	var never, stopped, warnings []string
	for _, site := range s.Status.GetSites() {
		switch site.GetState() {
		case sluicev1.SiteState_SITE_STATE_DECLARED:
			never = append(never, fmt.Sprintf("%q", site.GetName()))
		case sluicev1.SiteState_SITE_STATE_SILENT:
			stopped = append(stopped, fmt.Sprintf("%q", site.GetName()))
		default:
		}
	}
	for _, warning := range s.Status.GetWarnings() {
		warnings = append(warnings, warning.GetMessage())
	}
	var lines []string
	if len(s.Status.GetSites()) == 0 {
		lines = append(lines, "no site is declared, and no agent has reported")
	}
	if len(never) > 0 {
		lines = append(lines, "silent, with no report yet: "+strings.Join(abridge(never), ", "))
	}
	if len(stopped) > 0 {
		lines = append(lines, "silent, after reporting: "+strings.Join(abridge(stopped), ", "))
	}
	return strings.Join(slices.Concat([]string{""}, lines, abridge(warnings)), "\n  ")
}

// isPartial says whether some class was left out of the model.
func (s Snapshot) isPartial() bool { return len(s.Status.GetClasses()) > len(s.Model.GetClasses()) }

func abridge(items []string) []string {
	if len(items) > mostListed {
		return append(items[:mostListed], fmt.Sprintf("and %d more", len(items)-mostListed))
	}
	return items
}
