package offline

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// A class that mixes short jobs with long ones hides where a site fills: a crowd may be waiting, or may be long jobs.
// So the learner is given each class in strands, of paths that take about as long, and its beliefs are joined again.

const (
	// A stem is up to stemDepth segments of a path. There are at most mostStems, and mostBranches from any one.
	stemDepth, mostStems, mostBranches, longestStem = 3, 128, 24, 100
	// Stems with fewer than leastStemJobs count as one. A strand's stems are within strandRatio of its quickest.
	leastStemJobs, strandRatio = 50, 2.0
	// A class whose strands differ by unlikeRatio is worth parting.
	unlikeRatio = 4.0
	// mostStrands keeps within what a door may report.
	mostStrands = 500
)

// stems has the number of branches from each stem. They are the first that were met.
type stems map[string]int

// of returns the longest stem of a path, and adds to the stems if it may.
func (s stems) of(path string, mayAdd bool) (stem string) {
	for range stemDepth {
		if len(stem) == len(path) {
			break
		}
		segment, _, _ := strings.Cut(path[len(stem)+1:], "/")
		longer := path[:len(stem)+1+len(segment)]
		if _, known := s[longer]; !known {
			// A segment with digits is taken for an identifier, unless it is as short as v2.
			isID := len(segment) > len("v10") && strings.ContainsAny(segment, "0123456789") || strings.Trim(segment, "0123456789") == ""
			if !mayAdd || isID || len(longer) > longestStem || len(s) >= mostStems || s[stem] >= mostBranches {
				break
			}
			s[strings.Clone(stem)]++
			s[strings.Clone(longer)] = 0
		}
		stem = longer
	}
	return stem
}

// strand is a part of a class.
type strand struct {
	// name is for the learner, and example is its busiest stem.
	name, class, example string
	census
}

func (c census) meanSeconds() float64 { return c.seconds / float64(max(c.jobs, 1)) }

// findStrands gives each lane its strand.
func (s *Study) findStrands() {
	stems := censusBy(s.lanes, func(l *lane) [2]string { return [2]string{l.class, l.stem} })
	keyOf := func(l *lane) [2]string {
		if key := [2]string{l.class, l.stem}; stems[key].jobs >= leastStemJobs && len(stems) <= mostStrands {
			return key
		}
		return [2]string{l.class}
	}
	parts := censusBy(s.lanes, keyOf)
	quickestFirst := slices.SortedFunc(maps.Keys(parts), func(a, b [2]string) int {
		return cmp.Or(cmp.Compare(a[0], b[0]), cmp.Compare(parts[a].meanSeconds(), parts[b].meanSeconds()), cmp.Compare(a[1], b[1]))
	})
	byPart := map[[2]string]*strand{}
	var current *strand
	var quickest float64
	for _, key := range quickestFirst {
		part := parts[key]
		if current == nil || current.class != key[0] || part.meanSeconds() > strandRatio*quickest && min(part.jobs, current.jobs) >= leastStemJobs {
			current, quickest = &strand{name: fmt.Sprint("strand ", len(s.strands)), class: key[0]}, part.meanSeconds()
			s.strands = append(s.strands, current)
		}
		if part.jobs > parts[[2]string{key[0], current.example}].jobs || current.example == "" {
			current.example = key[1]
		}
		current.add(part)
		byPart[key] = current
	}
	for _, l := range s.lanes {
		l.strand = byPart[keyOf(l)]
	}
	s.noteUnlikeStrands()
}

func (s *Study) noteUnlikeStrands() {
	var quickest *strand
	for i, t := range s.strands {
		if quickest == nil || quickest.class != t.class {
			quickest = t
		}
		isSlowest := i == len(s.strands)-1 || s.strands[i+1].class != t.class
		if ratio := t.meanSeconds() / quickest.meanSeconds(); isSlowest && ratio >= unlikeRatio && !math.IsInf(ratio, 0) && t.example != "" && quickest.example != "" {
			s.notef("in class %q, %q takes %.0f times as long as %q; a --class for each would let them be routed apart", t.class, t.example, ratio, quickest.example)
		}
	}
}

// joined returns a site's service times by class, each for the logs' mix of the strands that may go there.
func (m *member) joined(byStrand []*sluicev1.ServiceTime) (byClass []*sluicev1.ServiceTime) {
	type moments struct{ weight, mean, square, variance, jobs float64 }
	classes := map[string]moments{}
	for _, t := range byStrand {
		if strand := m.strands[t.GetClass()]; strand != nil && strand.successes > 0 {
			c, weight := classes[strand.class], float64(strand.jobs)
			classes[strand.class] = moments{
				c.weight + weight, c.mean + weight*t.GetSeconds(), c.square + weight*t.GetSeconds()*t.GetSeconds()*(1+t.GetScv()),
				c.variance + weight*t.GetStandardError()*weight*t.GetStandardError(), c.jobs + t.GetJobs(),
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(classes)) {
		c := classes[name]
		mean := c.mean / c.weight
		byClass = append(byClass, &sluicev1.ServiceTime{
			Class: name, Seconds: rounded(mean), StandardError: rounded(math.Sqrt(c.variance) / c.weight), Jobs: c.jobs, Scv: c.square/c.weight/(mean*mean) - 1,
		})
	}
	return byClass
}
