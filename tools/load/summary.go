package load

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/stat"
)

// Summary describes some requests. With none, its times are NaN.
type Summary struct {
	Requests, Failed int
	Mean, P99        float64
	// Served counts the answers from each site.
	Served map[string]int
}

// Summarize covers the requests that were due from one time until another.
func Summarize(outcomes []Outcome, from, to float64) Summary {
	s := Summary{Served: map[string]int{}}
	var times []float64
	for _, o := range outcomes {
		if o.At < from || o.At >= to {
			continue
		}
		if times = append(times, o.Seconds); o.Site == "" {
			s.Failed++
		} else {
			s.Served[o.Site]++
		}
	}
	s.Requests = len(times)
	s.Mean, s.P99 = meanAndP99(times)
	return s
}

func meanAndP99(times []float64) (mean, p99 float64) {
	if len(times) == 0 {
		return math.NaN(), math.NaN()
	}
	slices.Sort(times)
	return stat.Mean(times, nil), times[len(times)*99/100]
}

// starvedLag is a p99 of lateness at which the sites, too, have been kept waiting for a processor.
const starvedLag = 0.05

// Lateness says how well the schedule was kept, which shows whether the machine had CPU to spare.
func Lateness(outcomes [][]Outcome) string {
	var lags []float64
	for _, balancer := range outcomes {
		for _, o := range balancer {
			lags = append(lags, o.Lag)
		}
	}
	mean, p99 := meanAndP99(lags)
	text := fmt.Sprintf("Requests left %.1f ms late on average, and %.1f ms at p99.", 1000*mean, 1000*p99)
	if p99 > starvedLag {
		text += " **The machine was short of CPU, so these figures do not describe the balancers.**"
	}
	return text
}

// Shares lists the percentage of the requests that each site answered.
func (s Summary) Shares(sites []string) string {
	var shares []string
	for _, site := range sites {
		shares = append(shares, fmt.Sprintf("%.0f", 100*float64(s.Served[site])/float64(max(1, s.Requests))))
	}
	return strings.Join(shares, ", ")
}
