package counters

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/prometheus/common/model"
)

// Selector picks series as PromQL does: http_requests_total{route="/search", code=~"5.."}.
type Selector struct {
	metric   string
	matchers []matcher
}

type matcher struct {
	label   model.LabelName
	pattern *regexp.Regexp
	negated bool
}

var (
	selectorForm = regexp.MustCompile(`(?s)^\s*([a-zA-Z_:][\w:]*)\s*(?:\{(.*)\})?\s*$`)
	matcherForm  = regexp.MustCompile(`^\s*([a-zA-Z_]\w*)\s*(=~|!~|!=|=)\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|` + "`[^`]*`" + `)\s*(?:,|$)`)
)

// ParseSelector reads a metric's name and, in braces, any matchers with =, !=, =~ or !~.
func ParseSelector(text string) (Selector, error) {
	parts := selectorForm.FindStringSubmatch(text)
	if parts == nil {
		return Selector{}, errors.New(`want a series selector such as requests_total{code=~"5.."}; functions need a Prometheus server`)
	}
	selector := Selector{metric: parts[1]}
	for rest := parts[2]; strings.TrimSpace(rest) != ""; {
		found := matcherForm.FindStringSubmatch(rest)
		if found == nil {
			return Selector{}, fmt.Errorf(`want a matcher such as code="200" at %.40q`, rest)
		}
		rest = rest[len(found[0]):]
		value, err := unquote(found[3])
		if err != nil {
			return Selector{}, fmt.Errorf("the value of %s has a bad escape; write a backslash as two", found[1])
		}
		if !strings.HasSuffix(found[2], "~") {
			value = regexp.QuoteMeta(value)
		}
		pattern, err := regexp.Compile("^(?s:" + value + ")$")
		if err != nil {
			return Selector{}, fmt.Errorf("label %s: %w", found[1], err)
		}
		selector.matchers = append(selector.matchers, matcher{model.LabelName(found[1]), pattern, found[2][0] == '!'})
	}
	return selector, nil
}

func unquote(quoted string) (string, error) {
	if quoted[0] == '\'' {
		quoted = `"` + strings.NewReplacer(`\\`, `\\`, `\'`, `'`, `"`, `\"`).Replace(quoted[1:len(quoted)-1]) + `"`
	}
	return strconv.Unquote(quoted)
}

// matches takes an absent label for an empty one.
func (s Selector) matches(labels model.LabelSet) bool {
	for _, m := range s.matchers {
		if m.pattern.MatchString(string(labels[m.label])) == m.negated {
			return false
		}
	}
	return true
}
