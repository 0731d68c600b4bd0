package optimizer_test

import (
	"math"
	"testing"

	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// doorReport shows sites a and b with 2 and 4 cores, on which a job takes 0.1 s.
func doorReport() *sluicev1.ReportDoorRequest {
	report := &sluicev1.ReportDoorRequest{Door: "one", Origin: "eu", Window: 100, Arrivals: map[string]float64{"web": 3200}}
	for name, cores := range map[string]float64{"a": 2, "b": 4} {
		work := &sluicev1.DoorWork{Class: "web"}
		for level := uint32(1); level <= 8; level++ {
			work.Levels = append(work.Levels, &sluicev1.DoorLevel{InFlight: level, Completions: 200, JobSeconds: 200 * 0.1 * max(1, float64(level)/cores)})
		}
		report.Sites = append(report.Sites, &sluicev1.DoorSite{Name: name, Work: []*sluicev1.DoorWork{work}})
	}
	return report
}

func knowsTheCores(r *replica) bool {
	sites := r.Status().GetLearnt().GetSites()
	return len(sites) == 2 && sites[0].GetConcurrency().GetJobs() == 2 && sites[1].GetConcurrency().GetJobs() == 4 &&
		math.Abs(sites[1].GetServiceTimes()[0].GetSeconds()-0.1) < 0.005
}

func TestWhatWasLearntSurvivesAFailoverAndARestart(t *testing.T) {
	etcd := etcdtest.New(t)
	first := startReplica(t, etcd, optimizer.NewController(nil, optimizer.Options{}))
	successor := startReplica(t, etcd, optimizer.NewController(nil, optimizer.Options{}))
	client := dialReplicas(t, successor.address, first.address)
	etcdtest.Eventually(t, "a report's delivery", func() bool {
		_, err := client.ReportDoor(t.Context(), doorReport())
		return err == nil
	})
	etcdtest.Eventually(t, "the stored beliefs", func() bool {
		stored, err := etcd.Get(t.Context(), "/sluice/learnt")
		return err == nil && len(stored.Kvs) == 1 && knowsTheCores(first)
	})
	first.stop()
	etcdtest.Eventually(t, "the successor's beliefs", func() bool { return knowsTheCores(successor) })
	successor.stop()

	controller := optimizer.NewController(nil, optimizer.Options{})
	restarted := startReplica(t, etcd, controller)
	etcdtest.Eventually(t, "the restarted optimizer's beliefs", func() bool { return knowsTheCores(restarted) })
	if classes := controller.Model().GetClasses(); len(classes) != 1 || math.Abs(classes[0].GetArrivals()["eu"]-32) > 1 {
		t.Errorf("with no report yet, its model has %v", classes)
	}
}
