package schemafile

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"golang.org/x/text/unicode/norm"
)

// suggest returns the known name that is likeliest to be meant, if any is close,
// and advice to append to a message.
func (m *Mistakes) suggest(name string, known iter.Seq[string]) (closest, advice string) {
	const longestCompared, mostListed = 256, 8
	if m.comparisons > maxComparisons {
		return "", ""
	}
	typed := fold(name)
	var names []string
	best := max(1, (len(typed)+1)/3) + 1
	for candidate := range known {
		m.comparisons += 1 + min(len(typed), longestCompared)*min(len(candidate), longestCompared)/64
		names = append(names, candidate)
		if len(typed) > longestCompared || len(candidate) > longestCompared {
			continue
		}
		if d := distance(typed, fold(candidate)); d < best || d == best && candidate < closest {
			best, closest = d, candidate
		}
	}
	if closest != "" && norm.NFC.String(closest) == norm.NFC.String(name) {
		return closest, fmt.Sprintf("; did you mean %+q? It looks the same, but its accents are encoded differently", closest)
	}
	if closest != "" {
		return closest, "; did you mean " + Quote(closest) + "?"
	}
	if len(names) == 0 {
		return "", "; none is declared"
	}
	slices.Sort(names)
	var listed []string
	for _, candidate := range names[:min(len(names), mostListed)] {
		listed = append(listed, Quote(candidate))
	}
	if len(names) > mostListed {
		listed = append(listed, "...")
	}
	return "", "; choose from " + strings.Join(listed, ", ")
}

// distance counts edits. A swap of neighbours ("cup") or a missing ending ("think") is one.
func distance(typed, known string) int {
	d := levenshtein.ComputeDistance(typed, known)
	if d > 1 && len(typed) >= 3 && strings.HasPrefix(known, typed) {
		return 1
	}
	if d == 2 && len(typed) == len(known) {
		for i := range len(typed) - 1 {
			if typed[i] == known[i+1] && typed[i+1] == known[i] && typed[:i] == known[:i] && typed[i+2:] == known[i+2:] {
				return 1
			}
		}
	}
	return d
}
