package control

import (
	"slices"
	"testing"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestReportedEndpointsReplaceDeclaredOnes(t *testing.T) {
	declared := &sluicev1.Site{Name: "fra", Endpoints: []string{"old:80"}}
	for want, reported := range map[string][]string{"old:80": nil, "new:80": {"new:80"}} {
		if got := overlay(declared, &sluicev1.Site{Name: "fra", Endpoints: reported}).Endpoints; !slices.Equal(got, []string{want}) {
			t.Errorf("reporting %v gives %v, want %s", reported, got, want)
		}
	}
}
