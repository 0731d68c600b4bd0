package fleet

import (
	"fmt"
	"slices"
	"strings"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// LowerBounds names the sites that have a resource whose servers were never seen all busy.
func LowerBounds(sites []*sluicev1.Site) (names []string) {
	for _, site := range sites {
		if slices.ContainsFunc(site.GetResources(), (*sluicev1.Resource).GetAtLeast) {
			names = append(names, site.GetName())
		}
	}
	return names
}

// DescribeLowerBounds says what that means for an answer.
func DescribeLowerBounds(names []string) string {
	const shown = 5
	var quoted []string
	for _, name := range names[:min(shown, len(names))] {
		quoted = append(quoted, fmt.Sprintf("%q", name))
	}
	list := strings.Join(quoted, ", ")
	if len(names) > shown {
		list += fmt.Sprintf(" and %d more", len(names)-shown)
	}
	return "the size of " + list + " is known only as \"at least\", so the fleet may have more room than is shown"
}
