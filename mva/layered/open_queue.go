package layered

import "math"

// openAt returns the chance that all servers are busy, and the share of the capacity in use, under
// Poisson arrivals that keep so many busy. It searches from a guess at the odds of that share, which it updates.
func (q *queue) openAt(busy float64, logOdds *float64) (full, load float64) {
	used := busy / q.servers
	if used >= 1 || q.servers == 1 {
		return min(1, used), min(1, used)
	}
	if len(q.pace) == 0 {
		full, _, _ = q.open(used, 1-used)
		return full, used
	}
	want := math.Log(used / (1 - used))
	x, slope, low, high := *logOdds, 1.0, -700.0, 700.0
	var lastX, lastMiss float64
	for i := range 100 {
		var held, idle float64
		load = 1 / (1 + math.Exp(-x))
		full, held, idle = q.open(load, 1/(1+math.Exp(x)))
		miss := want - math.Log(held/idle)
		if math.Abs(miss) < 1e-14 || i > 0 && math.Abs(x-lastX) < 1e-15*(1+math.Abs(x)) {
			break
		}
		if miss > 0 {
			low = x
		} else {
			high = x
		}
		if secant := (lastMiss - miss) / (x - lastX); i > 0 && secant > 0 {
			slope = secant
		}
		lastX, lastMiss = x, miss
		if x += miss / slope; !(x >= low && x <= high) {
			x = (low + high) / 2
		}
	}
	*logOdds = x
	return full, load
}

// open solves the queue under Poisson arrivals at a share of its capacity. Room is the rest of that.
func (q *queue) open(load, room float64) (full, busy, idle float64) {
	q.watch.Check()
	rate := load * q.pace.at(q.servers)
	total, weight := 0.0, 1.0
	for n := 0.0; n < q.servers; n++ {
		total, busy, idle = total+weight, busy+n*weight, idle+(q.servers-n)*weight
		if weight *= rate / q.pace.at(n+1); weight < negligible*negligible*busy {
			return 0, busy / total, idle / total
		}
		if total > 1e100 {
			total, busy, idle, weight = total*1e-100, busy*1e-100, idle*1e-100, weight*1e-100
		}
	}
	full = weight / room
	total += full
	return full / total, (busy + q.servers*full) / total, idle / total
}
