package offline

import (
	"context"
	"math"
	"slices"
)

const (
	// A silence is a gap in the logs if it is gapFactor times the gapQuantile of the silences, and at least leastGap seconds.
	gapQuantile, gapFactor, leastGap = 0.9, 20, 60.0
	// Between two gaps, fewer than leastStretch jobs are strays, so long as strays are under mostStrays of all jobs.
	leastStretch, mostStrays = 10, 0.05
	// A job is a stream if it lasts streamFactor times its kind's median, and at least leastStream seconds.
	streamFactor, leastStream = 500, 60.0
	// Any silence of over longestSpan seconds is a gap, and any job that long is stuck. That bounds the windows that one line can cost.
	longestSpan = 6 * 3600.0
	// closedGap is the seconds that are left of a gap.
	closedGap = 1.0
)

// stretch is a time that the logs cover without a gap.
type stretch struct {
	// first and last are when jobs were sent, and drained when all had ended.
	first, last, drained float64
	jobs                 int
	// shift takes its times to the study's clock, which starts at 0 and passes over gaps.
	shift float64
}

// timeline is the stretches, in order.
type timeline []stretch

// seconds is the time in which jobs came.
func (t timeline) seconds() (total float64) {
	for _, s := range t {
		total += s.last - s.first
	}
	return total
}

func (t timeline) jobs() (total int) {
	for _, s := range t {
		total += s.jobs
	}
	return total
}

// end is when the last job ends, on the study's clock.
func (t timeline) end() float64 { return t[len(t)-1].drained + t[len(t)-1].shift }

// unfit gives the reason, if any, to leave a job out wherever it is in time.
func (s *Study) unfit(j job) string {
	switch l := s.lanes[j.lane]; {
	case l.log.duplicate:
		return sameLog
	case float64(j.took) > l.longest:
		return stream
	}
	return ""
}

// gapSeconds finds the shortest silence that is a gap in the logs, and not a lull in the traffic.
func (s *Study) gapSeconds(ctx context.Context) (float64, error) {
	var silences histogram
	before := math.Inf(-1)
	err := s.jobs.each(ctx, func(j job) error {
		if reason := s.unfit(j); reason != "" {
			s.leftOut[reason]++
			return nil
		}
		if !math.IsInf(before, -1) {
			silences.add(j.sent - before)
		}
		before = j.sent
		return nil
	})
	return min(max(leastGap, gapFactor*silences.quantile(gapQuantile)), longestSpan), err
}

func (s *Study) findTimeline(ctx context.Context) (t timeline, err error) {
	for _, l := range s.lanes {
		l.longest = min(max(leastStream, streamFactor*l.durations.quantile(0.5)), longestSpan)
	}
	gap, err := s.gapSeconds(ctx)
	if err != nil {
		return nil, err
	}
	err = s.jobs.each(ctx, func(j job) error {
		if s.unfit(j) != "" {
			return nil
		}
		if len(t) == 0 || j.sent-t[len(t)-1].last > gap {
			t = append(t, stretch{first: j.sent, drained: j.sent})
		}
		current := &t[len(t)-1]
		current.last, current.drained, current.jobs = j.sent, max(current.drained, j.ended()), current.jobs+1
		return nil
	})
	kept := slices.DeleteFunc(slices.Clone(t), func(s stretch) bool { return s.jobs < leastStretch })
	if strays := t.jobs() - kept.jobs(); strays > 0 && float64(strays) < mostStrays*float64(t.jobs()) {
		t, s.leftOut[strayTime] = kept, strays
	}
	for i := range t {
		if t[i].shift = -t[i].first; i > 0 {
			before := t[i-1]
			t[i].shift, t[i].drained = before.shift-max(0, t[i].first-before.drained-closedGap), max(t[i].drained, before.drained)
		}
	}
	return t, err
}

// walk visits the jobs that are to be learnt from, in order, with their times on the study's clock.
func (s *Study) walk(ctx context.Context, t timeline, visit func(*lane, job) error) error {
	return s.jobs.each(ctx, func(j job) error {
		for len(t) > 0 && j.sent > t[0].last {
			t = t[1:]
		}
		if len(t) == 0 || j.sent < t[0].first || s.unfit(j) != "" {
			return nil
		}
		j.sent += t[0].shift
		return visit(s.lanes[j.lane], j)
	})
}

// logTime takes a time on the study's clock back to the logs'.
func (t timeline) logTime(at float64) float64 {
	for len(t) > 1 && at >= t[1].first+t[1].shift {
		t = t[1:]
	}
	return at - t[0].shift
}
