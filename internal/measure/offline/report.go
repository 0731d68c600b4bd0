package offline

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/measure/accesslog"
	"github.com/sluice-lb/sluice/internal/render/termtext"
)

// Report is all that a study found which a model has no place for. Times are seconds, and rates are requests a second.
type Report struct {
	Logs    []LogReport `json:"logs"`
	LeftOut []LeftOut   `json:"left_out"`
	// Requests were learnt from. They came between From and To, in Seconds, which leaves out the gaps.
	Requests int       `json:"requests"`
	From     time.Time `json:"from"`
	To       time.Time `json:"to"`
	Seconds  float64   `json:"seconds"`
	Gaps     int       `json:"gaps"`

	// Rates says which the model has: "mean" or "peak".
	Rates       string    `json:"rates"`
	MeanRate    float64   `json:"mean_rate"`
	PeakRate    float64   `json:"peak_rate"`
	PeakStart   time.Time `json:"peak_start"`
	PeakSeconds float64   `json:"peak_seconds"`
	// Capacity is the rate at which the fleet is full, under the best routing of the model's mix of classes.
	Capacity        float64 `json:"capacity,omitempty"`
	CapacityAtLeast bool    `json:"capacity_at_least"`

	Classes []ClassReport `json:"classes"`
	Sites   []SiteReport  `json:"sites"`
	// Fit is nil if the logs are too short to hold a part out.
	Fit   *Fit     `json:"fit"`
	Notes []string `json:"notes"`
}

// LogReport says what became of one log's lines.
type LogReport struct {
	Name     string             `json:"name"`
	Formats  []accesslog.Format `json:"formats"`
	Lines    int                `json:"lines"`
	Requests int                `json:"requests"`
	// Skipped has the commonest reason first.
	Skipped []Skipped `json:"skipped"`
	Notes   []string  `json:"notes"`
}

// Skipped counts a log's lines that gave no request, for one reason.
type Skipped struct {
	Reason    string `json:"reason"`
	Lines     int    `json:"lines"`
	FirstLine int    `json:"first_line"`
}

// In describes the lines, for a terminal.
func (s Skipped) In(log string) string {
	return fmt.Sprintf("%s:%d: skipped %s: %s", termtext.Safe(log), s.FirstLine, Count(s.Lines, "line"), s.Reason)
}

// LeftOut counts the requests that were read and not learnt from, for one reason.
type LeftOut struct {
	Reason   string `json:"reason"`
	Requests int    `json:"requests"`
}

// ClassReport is a class's arrivals.
type ClassReport struct {
	Name     string  `json:"name"`
	MeanRate float64 `json:"mean_rate"`
	// PeakRate is its rate in the interval in which all classes together were busiest.
	PeakRate float64 `json:"peak_rate"`
}

// SiteReport is a site, with the uncertainty of what was learnt.
type SiteReport struct {
	Name     string `json:"name"`
	Requests int    `json:"requests"`
	Failures int    `json:"failures"`
	// Concurrency has a 90% interval. A site that was never seen full has AtLeast, and no High.
	Concurrency uint32          `json:"concurrency"`
	Low         uint32          `json:"low"`
	High        uint32          `json:"high,omitempty"`
	AtLeast     bool            `json:"at_least"`
	Classes     []ServiceReport `json:"classes"`
}

// ServiceReport is one class at one site.
type ServiceReport struct {
	Name          string  `json:"name"`
	ServiceTime   float64 `json:"service_time"`
	StandardError float64 `json:"standard_error"`
	// HeldOut is nil if none of its requests ended in the held-out part.
	HeldOut *HeldOut `json:"held_out"`
}

// HeldOut sets the mean time that held-out requests took beside the one that was predicted for the crowding that they met.
type HeldOut struct {
	Requests  int     `json:"requests"`
	Measured  float64 `json:"measured"`
	Predicted float64 `json:"predicted"`
}

// Fit is HeldOut for the whole fleet.
type Fit struct {
	HeldOut
	// Error adds up each class's miss at each site, whichever its sign, over the time that was measured.
	Error float64 `json:"error"`
}

// Count gives a number with its noun.
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func logReport(name string, summary accesslog.Summary) LogReport {
	log := LogReport{Name: name, Lines: summary.Lines, Formats: []accesslog.Format{}, Skipped: []Skipped{}, Notes: append([]string{}, summary.Notes...)}
	for _, format := range slices.Sorted(maps.Keys(summary.Requests)) {
		log.Formats, log.Requests = append(log.Formats, format), log.Requests+summary.Requests[format]
	}
	for reason, skipped := range summary.Skipped {
		log.Skipped = append(log.Skipped, Skipped{string(reason), skipped.Lines, skipped.First})
	}
	slices.SortFunc(log.Skipped, func(a, b Skipped) int { return cmp.Or(b.Lines-a.Lines, a.FirstLine-b.FirstLine) })
	return log
}

func tallies(byReason map[string]int) []LeftOut {
	all := []LeftOut{}
	for _, reason := range slices.Sorted(maps.Keys(byReason)) {
		all = append(all, LeftOut{reason, byReason[reason]})
	}
	return all
}
