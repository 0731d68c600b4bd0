package approx

import "math"

// queue is a product-form station as closed jobs feel it, with its open load folded in.
type queue struct {
	headroom float64
	// head[n] is the stretch of an arrival that finds n closed jobs, up to where it becomes linear.
	head []float64
	// up and down are scratch space for fit.
	up, down []float64
}

func (p *problem) newQueue(s *station, load float64) *queue {
	p.checkpoint()
	q := &queue{headroom: s.capacity() - load}
	if len(s.rates) > 0 {
		_, jobs, _ := p.size()
		q.head = curveStretches(s.rates, load, curveRows(s.rates, jobs))
	} else {
		q.head = serverStretches(s.servers, load)
	}
	return q
}

// serverStretches uses only sums of positive terms, so it holds for any number of servers.
func serverStretches(servers int, load float64) []float64 {
	// With Q(c) the sum over i < c of (c-i) load^i / i!, shrink[c] is Q(c) / Q(c+1).
	shrink := make([]float64, servers)
	blocked, idle := 1.0, 1.0
	for c := 1; c < servers; c++ {
		blocked = load * blocked / (float64(c) + load*blocked)
		idle *= 1 - blocked
		shrink[c] = idle / (idle + 1)
		idle++
	}
	head, headroom := make([]float64, servers-1), float64(servers)-load
	spare := headroom
	for n := range head {
		spare *= shrink[servers-1-n]
		head[n] = (float64(n+1) + spare) / headroom
		spare /= head[n]
	}
	return head
}

// curveRows is how many stretches of a curve so many closed jobs can call for. Each takes a pass over the curve.
func curveRows(rates []float64, jobs float64) int { return int(min(float64(len(rates)-1), jobs+2)) }

// curveStretches sums the series of the thesis's equation 3.3.12 by Pascal's rule. It fills only the first rows.
func curveStretches(rates []float64, load float64, rows int) []float64 {
	last := len(rates) - 1
	head, series := make([]float64, last), make([]float64, last+1)
	fill(series, 1)
	for n := 0; n <= rows; n++ {
		series[last] /= 1 - load/rates[last]
		for i := last - 1; i >= n; i-- {
			series[i] += load / rates[i] * series[i+1]
		}
		growth := series[n]
		if n > 0 {
			head[n-1] = float64(n) / rates[n-1] * growth
		}
		for i := n; i <= last; i++ {
			series[i] /= growth
		}
	}
	return head
}

func (q *queue) stretch(found int) float64 {
	if found < len(q.head) {
		return q.head[found]
	}
	return float64(found+1) / q.headroom
}

// allBusy is the chance that no server is free when so many closed jobs are present.
func (q *queue) allBusy(found int) float64 {
	if found > len(q.head) {
		return 1
	}
	waiting := 0.0
	if found > 0 {
		waiting = float64(found) * (1 - 1/q.stretch(found-1))
	}
	return max(0, (q.stretch(found)-1)*q.headroom-waiting)
}

// outlook is what an arrival can expect.
type outlook struct {
	stretch, allBusy float64
	// slope is the stretch added by one more closed job in the mean.
	slope float64
}

// fit returns the outlook when a mean number of closed jobs is present, out of so many. It takes
// their distribution to be that of this queue fed at a rate proportional to (jobs
// elsewhere)^elasticity. That is exact when the rest of the network is a delay, with
// elasticity 1, or a single bottleneck, with 0.
func (q *queue) fit(mean, jobs, elasticity float64) outlook {
	if len(q.head) == 0 {
		return outlook{stretch: (1 + mean) / q.headroom, slope: 1 / q.headroom}
	}
	if jobs < 1e-9 {
		return outlook{stretch: q.stretch(0), allBusy: q.allBusy(0)}
	}
	// Keeps the distribution of a huge population narrow enough to sum.
	elasticity += (1 - elasticity) * jobs / (jobs + 2000)
	top := math.Ceil(jobs - 1e-10)
	target := min(max(mean, 1e-12), top*(1-1e-10))
	d := distribution{queue: q, jobs: jobs, elasticity: elasticity, top: int(top), centre: int(target)}
	q.up, q.down = q.up[:0], q.down[:0]
	tilt := math.Log(min(1, target) / d.ratio(d.centre))
	low, high := math.Inf(-1), math.Inf(1)
	var o outlook
	for range 100 {
		var got, variance float64
		o, got, variance = d.describe(math.Exp(tilt))
		o.stretch += o.slope * (mean - got)
		if math.Abs(got-target) <= 1e-13*(10+target) {
			break
		}
		if got < target {
			low = tilt
		} else {
			high = tilt
		}
		// Newton's step on the log-odds of the mean, which is close to linear in the tilt.
		step := math.Log(target/got*(top-got)/(top-target)) * got * (top - got) / (top * variance)
		limit := 4 / math.Sqrt(1+variance)
		if !(step*(target-got) >= 0) {
			step = math.Copysign(limit, target-got)
		}
		if math.Abs(step) < 1e-15*(1+math.Abs(tilt)) {
			break
		}
		if tilt += min(max(step, -limit), limit); tilt <= low || tilt >= high {
			tilt = (low + high) / 2
		}
	}
	return o
}

// distribution is the family that fit searches. It is summed outwards from its centre.
type distribution struct {
	*queue
	jobs, elasticity float64
	top, centre      int
}

// ratio is P(n+1) / P(n) before tilting.
func (d *distribution) ratio(n int) float64 {
	elsewhere := d.jobs - float64(n)
	feed := min(1, elsewhere) * math.Exp(d.elasticity*math.Log(max(1, elsewhere)))
	return feed * d.stretch(n) / float64(n+1)
}

func (d *distribution) describe(tilt float64) (o outlook, mean, variance float64) {
	var total, product float64
	base := d.stretch(d.centre)
	add := func(n int, weight float64) {
		offset, extra := float64(n-d.centre), d.stretch(n)-base
		total += weight
		mean += weight * offset
		variance += weight * offset * offset
		o.stretch += weight * extra
		product += weight * offset * extra
		o.allBusy += weight * d.allBusy(n)
	}
	add(d.centre, 1)
	for i, weight := 0, 1.0; d.centre+i < d.top && weight > 1e-18*total && total < 1e200; i++ {
		if i == len(d.up) {
			d.up = append(d.up, d.ratio(d.centre+i))
		}
		weight *= tilt * d.up[i]
		add(d.centre+i+1, weight)
	}
	for i, weight := 0, 1.0; i < d.centre && weight > 1e-18*total && total < 1e200; i++ {
		if i == len(d.down) {
			d.down = append(d.down, d.ratio(d.centre-i-1))
		}
		weight /= tilt * d.down[i]
		add(d.centre-i-1, weight)
	}
	mean /= total
	variance = max(variance/total-mean*mean, 1e-30)
	o.slope = (product/total - mean*o.stretch/total) / variance
	o.stretch, o.allBusy = base+o.stretch/total, o.allBusy/total
	return o, float64(d.centre) + mean, variance
}
