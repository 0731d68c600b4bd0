package door

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet"
)

// DefaultClass is that of requests whose path has none of the prefixes.
const DefaultClass = "default"

// Classes sorts requests into classes by the prefixes of their paths. The zero value has only DefaultClass.
type Classes struct {
	rules []classRule // longest prefix first
}

type classRule struct{ class, prefix string }

// ParseClasses reads rules of the form NAME=PATH_PREFIX. A name may have several.
func ParseClasses(rules []string) (Classes, error) {
	var c Classes
	for _, text := range rules {
		class, prefix, _ := strings.Cut(text, "=")
		if !strings.HasPrefix(prefix, "/") {
			return Classes{}, fmt.Errorf("%q: want NAME=PATH_PREFIX, such as search=/api/search", text)
		}
		if err := fleet.CheckName("class", class); err != nil {
			return Classes{}, fmt.Errorf("%q: %w", text, err)
		}
		if i := slices.IndexFunc(c.rules, func(r classRule) bool { return r.prefix == prefix && r.class != class }); i >= 0 {
			return Classes{}, fmt.Errorf("%q: that prefix is already class %q", text, c.rules[i].class)
		}
		c.rules = append(c.rules, classRule{class, prefix})
	}
	if len(c.rules) >= MostClasses {
		return Classes{}, fmt.Errorf("there must be fewer than %d rules", MostClasses)
	}
	slices.SortStableFunc(c.rules, func(a, b classRule) int { return len(b.prefix) - len(a.prefix) })
	return c, nil
}

// Of returns the class with the longest prefix of a path, or DefaultClass.
func (c Classes) Of(path string) string {
	for _, rule := range c.rules {
		if strings.HasPrefix(path, rule.prefix) {
			return rule.class
		}
	}
	return DefaultClass
}
