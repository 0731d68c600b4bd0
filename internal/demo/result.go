package demo

import (
	"slices"

	"gonum.org/v1/gonum/stat"
)

// Result is what the demo set up and measured. Times are seconds.
type Result struct {
	// Work says what the sites' workers do.
	Work      string  `json:"work"`
	Sites     []Site  `json:"sites"`
	RoundTrip float64 `json:"round_trip"`
	// Etcd and Optimizer are addresses, good only while the demo runs.
	Etcd      string `json:"-"`
	Optimizer string `json:"-"`

	// Before has all work kept at its origin, and After has it follow the table.
	Before *Phase `json:"before"`
	After  *Phase `json:"after"`
	// LeastConnections is the same requests as After, at a second copy of the sites.
	LeastConnections *Phase `json:"least_connections"`
	Shift            *Shift `json:"shift"`
}

// Phase is the requests sent during one measurement, timed from when each was due to be sent.
type Phase struct {
	Requests int     `json:"requests"`
	Mean     float64 `json:"mean"`
	P99      float64 `json:"p99"`
	// ClientLag is the part of the mean by which requests were sent late, for want of CPU.
	ClientLag float64 `json:"client_lag"`
	// PredictedMean is absent for least-connections, and if the optimizer's model took a site to be overloaded throughout.
	PredictedMean *float64 `json:"predicted_mean,omitempty"`
	// Generation is that of the table at the end, or 0 for least-connections.
	Generation uint64               `json:"generation"`
	Sites      map[string]*SiteLoad `json:"sites"`
}

// SiteLoad is one site's part in a phase.
type SiteLoad struct {
	// Share is the fraction of all requests that ran here.
	Share float64 `json:"share"`
	// PredictedUtilization includes the batch jobs.
	PredictedUtilization float64 `json:"predicted_utilization,omitempty"`
}

// Shift is what followed when one site's batch jobs were raised to BatchJobs.
type Shift struct {
	Site        string  `json:"site"`
	BatchJobs   int     `json:"batch_jobs"`
	ShareBefore float64 `json:"share_before"`
	ShareAfter  float64 `json:"share_after"`
	*Phase
	LeastConnections *Phase `json:"least_connections"`
}

func summarize(taken *sample) *Phase {
	phase := &Phase{Requests: len(taken.seconds), Sites: map[string]*SiteLoad{}}
	for _, s := range fleet {
		phase.Sites[s.Name] = &SiteLoad{Share: float64(taken.bySite[s.Name]) / float64(max(1, phase.Requests))}
	}
	if phase.Requests > 0 {
		phase.ClientLag = taken.lag.Seconds() / float64(phase.Requests)
		slices.Sort(taken.seconds)
		phase.Mean, phase.P99 = stat.Mean(taken.seconds, nil), stat.Quantile(0.99, stat.Empirical, taken.seconds, nil)
	}
	return phase
}
