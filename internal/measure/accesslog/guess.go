package accesslog

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sort"
	"strings"

	"gonum.org/v1/gonum/stat"
)

// mostPlainSeconds is the largest typical duration with no unit that is taken for seconds.
const mostPlainSeconds = 10

// stopwatchFor settles a column's unit, and says so if that took a guess.
func (t *table) stopwatchFor(l *layout, r role) stopwatch {
	c := l.columns[r]
	values := t.values(c.index)
	watch := stopwatch{unit: c.unit, digits: notationOf(values)}
	numbers := watch.digits.parseAll(values)
	fractions := slices.ContainsFunc(values, func(text string) bool { return strings.Contains(text, ".") })
	switch {
	case watch.unit > 0:
	case l.owner == Envoy && !fractions:
		watch.unit = millisecond
	case l.owner == Nginx && fractions, len(numbers) == 0:
		watch.unit = 1
	default:
		unit := "seconds"
		if watch.unit = 1; median(numbers) > mostPlainSeconds || !slices.ContainsFunc(numbers, func(x float64) bool { return !isWhole(x) }) {
			watch.unit, unit = millisecond, "milliseconds"
		}
		t.log.note(fmt.Sprintf("%q names no unit, and was read as %s; to choose, give --field duration_s=, duration_ms= or duration_us= and its name", t.names[c.index], unit))
	}
	return watch
}

// guessWhichEnd decides whether a time marks the start of a request or its end. Read rightly, a request
// takes longer the more others it finds at its server. Read wrongly, each is moved by its own length, which blurs that.
func (t *table) guessWhichEnd(l *layout) {
	crowding := func(atEnd bool) float64 {
		l.atEnd = atEnd
		var records []Record
		for _, row := range t.sample {
			if more, _, err := l.read(row.cells, records); err == nil {
				records = more
			}
		}
		return crowdingOf(records)
	}
	asStart, asEnd := crowding(false), crowding(true)
	which := "start"
	if l.atEnd = asEnd > asStart; l.atEnd {
		which = "end"
	}
	t.log.note(fmt.Sprintf("%q was taken for the %s of each request; to choose, give --field start= or end= and its name", t.names[l.columns[someTime].index], which))
}

// crowdingOf sums, over the requests, their server's correlation between a request's time and the number that it found there.
func crowdingOf(records []Record) (sum float64) {
	slices.SortFunc(records, func(a, b Record) int { return cmp.Or(cmp.Compare(a.Server, b.Server), cmp.Compare(a.Sent, b.Sent)) })
	for len(records) > 0 {
		n := sort.Search(len(records), func(i int) bool { return records[i].Server != records[0].Server })
		ends, found, took := make([]float64, n), make([]float64, n), make([]float64, n)
		for i, r := range records[:n] {
			ends[i] = r.Ended
		}
		slices.Sort(ends)
		for i, r := range records[:n] {
			// The root keeps a few long requests from deciding.
			found[i], took[i] = float64(i-sort.SearchFloat64s(ends, r.Sent)), math.Sqrt(r.Ended-r.Sent)
		}
		if correlation := stat.Correlation(found, took, nil); !math.IsNaN(correlation) && !math.IsInf(correlation, 0) {
			sum += float64(n) * correlation
		}
		records = records[n:]
	}
	return sum
}
