package model

import (
	"testing"

	"github.com/sluice-lb/sluice/internal/testkit/benchfleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// BenchmarkFeatures gives the time to solve 30 sites that all have a feature, over that without it.
func BenchmarkFeatures(b *testing.B) {
	for name, add := range map[string]func(*sluicev1.Site){
		"failures": func(s *sluicev1.Site) { s.Resources[0].Mtbf, s.Resources[0].Mttr = new(720*3600.0), new(3600.0) },
		"scv":      func(s *sluicev1.Site) { s.Resources[1].Scv = new(4.0) },
		"pools": func(s *sluicev1.Site) {
			s.Pools = []*sluicev1.Pool{{Name: "workers", Size: 100, Holds: []string{"cpu", "ssd"}}}
		},
		"priority": func(s *sluicev1.Site) {
			for _, work := range s.Background {
				work.Priority = sluicev1.Priority_PRIORITY_LOW
			}
		},
	} {
		b.Run(name, func(b *testing.B) {
			m := benchfleet.New(30, 1, 0.6)
			plain, _ := timeSolve(b, m, Options{})
			for _, site := range m.Sites {
				add(site)
			}
			for b.Loop() {
				solved(b, m)
			}
			b.ReportMetric(b.Elapsed().Seconds()/float64(b.N)/plain, "x-plain")
		})
	}
}
