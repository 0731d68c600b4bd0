package accesslog

import (
	"math"
	"strings"
	"time"
)

const commonLayout = "02/Jan/2006:15:04:05"

// timeLayouts all take a fraction of a second as well. Day and month may come out swapped,
// which at most puts a gap at midnight.
var timeLayouts = func() []string {
	layouts := []string{time.RFC3339, commonLayout + " -0700", commonLayout, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07", "2006-01-02T15:04:05", "15:04:05"}
	for _, date := range []string{"2006-1-2", "2006/1/2", "2.1.2006", "1/2/2006", "2/1/2006", "2-1-2006", "1/2/06", "2/1/06", "2-Jan-2006", "2 Jan 2006", "Jan 2, 2006", "Jan 2, 2006 @"} {
		for _, clock := range []string{"15:04:05", "15:04:05Z07:00", "15:04:05Z07", "15:04:05 Z07:00", "15:04:05 Z0700", "15:04:05 MST", "15:04:05 -0700 MST", "3:04:05 PM"} {
			layouts = append(layouts, date+" "+clock)
		}
	}
	return layouts
}()

// clock reads the times of one column.
type clock struct {
	// layout is empty for numbers, which count units of this many seconds.
	layout string
	unit   float64
	digits notation
}

func (c clock) read(text string) (seconds float64, ok bool) {
	if c.layout != "" {
		return parseTime(c.layout, text)
	}
	n, ok := c.digits.parse(text)
	return n * c.unit, ok && n*c.unit < lastSecond
}

// lastSecond ends the year 9999.
const lastSecond = 253402300800

// clockFor finds the clock that reads most of a column's values. unit is 0 if its name gives none.
func clockFor(values []string, unit float64) (best clock, found bool) {
	const tried = 16
	var spaced []string
	for i := 0; i < len(values); i += 1 + len(values)/tried {
		spaced = append(spaced, values[i])
	}
	numbers := clock{unit: unit, digits: notationOf(values)}
	if unit == 0 {
		numbers.unit = epochUnit(median(numbers.digits.parseAll(values)))
	}
	most := 0
	for _, layout := range append([]string{""}, timeLayouts...) {
		candidate, read := numbers, 0
		candidate.layout = layout
		for _, text := range spaced {
			if _, ok := candidate.read(text); ok {
				read++
			}
		}
		if read > most {
			best, most = candidate, read
		}
		if read == len(spaced) {
			break
		}
	}
	return best, most > 0
}

// epochUnit tells seconds since 1970 from milliseconds and finer units by their size.
func epochUnit(typical float64) float64 {
	const mostSeconds = 1e11
	unit := 1.0
	for typical*unit > mostSeconds {
		unit *= millisecond
	}
	return unit
}

func parseTime(layout, text string) (seconds float64, ok bool) {
	t, err := time.ParseInLocation(layout, text, time.UTC)
	if err != nil && strings.HasPrefix(layout, "2006-") && len(text) > len(time.DateOnly) {
		// One column may mix ISO 8601's forms.
		t, err = time.Parse(time.RFC3339, text[:len(time.DateOnly)]+"T"+text[len(time.DateOnly)+1:])
	}
	if t.Year() == 0 {
		t = t.AddDate(time.Unix(0, 0).UTC().Year(), 0, 0)
	}
	return float64(t.Unix()) + float64(t.Nanosecond())/float64(time.Second), err == nil
}

func isWhole(x float64) bool { return x == math.Trunc(x) }
