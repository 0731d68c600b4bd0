package policy

import "fmt"

// loadReports is what sites tell gRPC's weighted round robin: their jobs a second over their
// utilization, measured over a period.
type loadReports struct {
	// weights is by site. It is 0 until a site has done some work.
	weights []float64
	// round counts the periods that have ended.
	round int

	completions []float64
	busy        [][]float64
}

// byLoadReports measures over a number of typical service times.
func byLoadReports(period float64) Variant {
	return Variant{fmt.Sprintf("period=%g", period), func(seat *Seat) Dispatcher {
		if seat.loadReports == nil {
			// Where jobs are far shorter than the gaps between them, further periods would all be empty.
			const periodsPerJob = 100
			seat.startLoadReports(max(period*seat.typicalService, 1/(periodsPerJob*seat.rate)))
		}
		type row struct {
			*wheel
			round int
		}
		rows, reports := perRow[row]{}, seat.loadReports
		return pickFunc(func(t *Ticket) *Host {
			// gRPC starts with equal weights. Capacities spare it a backlog that a short run would not clear.
			r := rows.get(t, func() *row { return &row{wheel: newWheel(byCapacity.weigh(t.Task), seat)} })
			if r.round != reports.round {
				r.round = reports.round
				reports.reweigh(r.wheel, t.Task.Hosts)
			}
			return &t.Task.Hosts[r.next()]
		})
	}}
}

func (r *Run) startLoadReports(period float64) {
	sites := len(r.siteIndex)
	l := &loadReports{weights: make([]float64, sites), completions: make([]float64, sites), busy: make([][]float64, sites)}
	r.loadReports = l
	var measure func()
	measure = func() {
		for site := range sites {
			completions, busy := r.Usage(site)
			busiest := 0.0
			for j, before := range l.busy[site] {
				busiest = max(busiest, busy[j]-before)
			}
			if done := completions - l.completions[site]; done > 0 && busiest > 0 {
				l.weights[site] = done / busiest
			}
			l.completions[site], l.busy[site] = completions, busy
		}
		l.round++
		r.Calendar.After(period, measure)
	}
	measure()
}

// reweigh gives a host that has not reported the mean weight of those that have.
func (l *loadReports) reweigh(w *wheel, hosts []Host) {
	weights, total, reported := make([]float64, len(hosts)), 0.0, 0.0
	for i, h := range hosts {
		if weights[i] = l.weights[h.Site]; weights[i] > 0 {
			total, reported = total+weights[i], reported+1
		}
	}
	if reported == 0 {
		return
	}
	for i := range weights {
		if weights[i] == 0 {
			weights[i] = total / reported
		}
	}
	w.reweigh(weights)
}
