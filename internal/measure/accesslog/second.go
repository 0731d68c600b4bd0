package accesslog

import "math"

// mostHeldRecords bounds what is kept of one second.
const mostHeldRecords = 1 << 16

// wholeSecond gives fractions to times that were logged in whole seconds. Taken as they stand, a second's
// requests would all end at one instant. But lines are written in order, so they are spread over the second in that order.
type wholeSecond struct {
	stamp   float64
	records []Record
	lines   int
	jitter  float64
}

// add takes the records of one line.
func (s *wholeSecond) add(stamp float64, records []Record, each func(Record)) {
	if stamp != s.stamp || len(s.records) >= mostHeldRecords {
		s.flush(each)
	}
	s.stamp, s.records, s.lines = stamp, append(s.records, records...), s.lines+1
}

func (s *wholeSecond) flush(each func(Record)) {
	line := -1.0
	for _, r := range s.records {
		if !r.Repeat {
			// Steps of the golden ratio fill a second evenly even if its lines come one at a time, out of order.
			line++
			_, s.jitter = math.Modf(s.jitter + math.Phi)
		}
		fraction := (line + s.jitter) / float64(s.lines)
		r.Sent, r.Ended = r.Sent+fraction, r.Ended+fraction
		each(r)
	}
	s.records, s.lines = s.records[:0], 0
}
