package counters

import (
	"context"
	"testing"
	"time"
)

// FuzzScrape holds any selector over any two pages to give an error, a break, or counts that did not fall.
func FuzzScrape(f *testing.F) {
	f.Add(`requests_total{code=~"5.."}`, "# TYPE requests_total counter\nrequests_total{code=\"500\"} 3\n", "requests_total{code=\"500\"} 5 1700000000\r\n")
	f.Add(`a{b!='\'"', c=`+"`\\`"+`,}`, "a{c=\"\\\\\"} NaN\n", "a{c=\"\\\\\"} +Inf\n")
	f.Add("a", "a 9\na{b=\"\xff\"} 1\n", "a 1\na{\n")
	f.Add("a", "a 9", "a{} 1")
	f.Fuzz(func(t *testing.T, text, first, second string) {
		selector, err := ParseSelector(text)
		if err != nil {
			return
		}
		reader, now := &Reader{queries: 1}, time.Unix(1e9, 0)
		for _, page := range []string{first, second} {
			reader.fetch = func(context.Context) (map[series]float64, error) {
				return selectFrom([]byte(page), []Selector{selector})
			}
			now = now.Add(time.Second)
			if increase, err := reader.Read(t.Context(), func() time.Time { return now }); err == nil && !increase.Broken && increase.ByQuery[0] < 0 {
				t.Errorf("%+v", increase)
			}
		}
	})
}
