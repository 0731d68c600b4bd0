package learn

import "math"

const (
	// leastSendingSCV keeps jobs of a fixed size from making the slightest misfit decisive.
	leastSendingSCV = 0.1
	// waitRange is how far a pool's wait may be from what its service times imply.
	waitRange = 1.3
	// reweightings is how often a time is fitted again with the weights that the last one gives.
	reweightings = 3
)

// On shared processors, a job feels only part of the crowding that it meets: the level drifts back
// during its stay. These parts are tried.
var feltParts = [...]float64{0.3, 0.5, 0.7, 0.9}

// sending predicts the mean latency of the jobs sent at one level as fixed + factor times the service time.
type sending struct{ jobs, seconds, fixed, factor float64 }

// sendingOf also stands in a cell with no jobs by level of sending, which both disciplines then predict alike.
func sendingOf(c *cell, stretch float64) sending {
	if c.trip == nil {
		return sending{jobs: c.done, seconds: c.seconds, factor: stretch}
	}
	return sending{jobs: c.sent, seconds: c.sentSeconds, fixed: c.trip.seconds(), factor: 1}
}

// scoreSendings is the log-likelihood of gamma-distributed latencies, the prior's jobs included.
func (t *strand) scoreSendings(all []sending, seconds float64) (score float64) {
	for _, s := range all {
		latency := s.fixed + s.factor*seconds
		score -= s.seconds/latency + s.jobs*math.Log(latency)
	}
	return score/min(max(t.latencySCV, leastSendingSCV), mostDispersion) - priorJobs*(t.prior/seconds+math.Log(seconds))
}

// tryPool fits the times as those of so many workers that take jobs in order.
func tryPool(strands []strand, size float64) trial {
	var waited, ahead, jobs, work, squares float64
	sendings, beyond := make([][]sending, len(strands)), make([][]float64, len(strands))
	for k, t := range strands {
		sendings[k], beyond[k] = make([]sending, len(t.cells)), make([]float64, len(t.cells))
		weight := t.done + negligibleJobs
		jobs, work, squares = jobs+weight, work+weight*t.last, squares+weight*t.last*t.last*(1+t.latencySCV)
		for i, c := range t.cells {
			stretch, excess := c.crowding(size)
			if sendings[k][i] = sendingOf(c, stretch); c.trip != nil {
				beyond[k][i], ahead = excess, ahead+c.sent*excess
				waited += c.seconds * t.last * (stretch - 1) / (c.trip.seconds() + t.last*stretch)
			}
		}
	}
	// A worker comes free every mean time over the size or, for the first in line, every residual time over it.
	mean, residual := work/jobs/size, squares/(2*work)/size
	wait := min(max((waited+priorJobs*mean)/(ahead+priorJobs), min(mean, residual)/waitRange), waitRange*max(mean, residual))
	result := trial{seconds: make([]float64, len(strands)), wait: wait}
	for k := range strands {
		for i := range sendings[k] {
			sendings[k][i].fixed += beyond[k][i] * result.wait
		}
		result.seconds[k] = strands[k].fitSendings(sendings[k])
		result.score += strands[k].scoreSendings(sendings[k], result.seconds[k])
	}
	return result
}

// fitSendings maximizes scoreSendings by iteratively reweighted least squares.
func (t *strand) fitSendings(all []sending) float64 {
	seconds := t.last
	for range reweightings {
		weights := priorJobs * min(max(t.latencySCV, leastSendingSCV), mostDispersion) / (seconds * seconds)
		total := weights * t.prior
		for _, s := range all {
			latency := s.fixed + s.factor*seconds
			weight := s.factor / (latency * latency)
			total, weights = total+weight*(s.seconds-s.jobs*s.fixed), weights+weight*s.jobs*s.factor
		}
		seconds = boundSeconds(max(total/weights, seconds/4))
	}
	return seconds
}

// scoreSharedSending is how well shared processors, as fitted by Little's law, predict the same latencies.
func scoreSharedSending(strands []strand, size float64, fitted trial) float64 {
	best := math.Inf(-1)
	for _, felt := range feltParts {
		score := 0.0
		for k, t := range strands {
			sendings := make([]sending, len(t.cells))
			var jobs, unexplained float64
			for i, c := range t.cells {
				stretch, _ := c.crowding(size)
				if sendings[i] = sendingOf(c, stretch); c.trip != nil {
					s := &sendings[i]
					s.factor += felt * (stretch - 1)
					jobs, unexplained = jobs+s.jobs, unexplained+s.seconds-s.jobs*(s.fixed+s.factor*fitted.seconds[k])
				}
			}
			// The rest of the crowding falls on all jobs alike.
			for i, c := range t.cells {
				if c.trip != nil {
					sendings[i].fixed += max(0, unexplained) / max(jobs, 1)
				}
			}
			score += t.scoreSendings(sendings, fitted.seconds[k])
		}
		best = max(best, score)
	}
	return best
}
