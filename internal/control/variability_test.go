package control

import (
	"testing"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Exponential jobs of 1 s and, a tenth as often, of 10 s have an SCV of 5.05 together.
func TestTheClassesDifferentMeansAreNotCountedTwice(t *testing.T) {
	site := &sluicev1.Site{Name: "a", Resources: []*sluicev1.Resource{{Name: "disk", Kind: sluicev1.ResourceKind_RESOURCE_KIND_FCFS}}}
	got := withVariability(site, &sluicev1.ReportRequest{ServiceScv: map[string]float64{"disk": 5.05}, Classes: []*sluicev1.ClassReport{
		{Class: "short", Completions: 100, ServiceSeconds: map[string]float64{"disk": 100}},
		{Class: "long", Completions: 10, ServiceSeconds: map[string]float64{"disk": 100}},
	}}).GetResources()[0]
	if got.GetScv() != 1 || !got.GetPerClassService() {
		t.Errorf("got %v, want exponential service by class", got)
	}
}
