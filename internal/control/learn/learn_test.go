package learn_test

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/control/learn"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// textbook is a window in which a site that shares its cores ended ten jobs at each level up to the top, each in just the time that theory gives.
func textbook(cores, top int, service float64) *sluicev1.ReportDoorRequest {
	work := &sluicev1.DoorWork{Class: "web"}
	for level := 1; level <= top; level++ {
		latency := service * max(1, float64(level)/float64(cores))
		work.Levels = append(work.Levels, &sluicev1.DoorLevel{InFlight: uint32(level), JobSeconds: 10 * latency, Completions: 10})
	}
	return &sluicev1.ReportDoorRequest{
		Door: "one", Origin: "eu", Window: 1, Arrivals: map[string]float64{"web": float64(10 * top)},
		Sites: []*sluicev1.DoorSite{{Name: "a", Work: []*sluicev1.DoorWork{work}}},
	}
}

func teach(t *testing.T, l *learn.Learner, from, seconds int, report *sluicev1.ReportDoorRequest) {
	t.Helper()
	for second := range seconds {
		now := time.Unix(int64(from+second), 0)
		if err := l.Observe(now, report); err != nil {
			t.Fatal(err)
		}
		l.Advance(now)
	}
}

func wantSite(t *testing.T, beliefs *sluicev1.Beliefs, jobs uint32, atLeast bool, seconds float64) {
	t.Helper()
	site := beliefs.GetSites()[0]
	if c := site.GetConcurrency(); c.GetJobs() != jobs || c.GetAtLeast() != atLeast || math.Abs(site.GetServiceTimes()[0].GetSeconds()/seconds-1) > 0.03 {
		t.Errorf("want %d (at least: %v) of %v s, not %v", jobs, atLeast, seconds, site)
	}
}

func TestSizeAndTimeComeFromLittlesLaw(t *testing.T) {
	for _, cores := range []int{1, 3, 8} {
		for _, service := range []float64{1e-4, 0.05, 40} {
			l := learn.New(learn.Options{})
			teach(t, l, 0, 60, textbook(cores, 2*cores+1, service))
			wantSite(t, l.Beliefs(), uint32(cores), false, service)
			if rate, want := l.Beliefs().GetOrigins()[0].GetRates()["web"], float64(20*cores+10); math.Abs(rate-want) > 1e-6 {
				t.Errorf("the rate is %v, not %v", rate, want)
			}
		}
	}
}

func TestASiteNeverSeenFullIsPlannedBeyondWhatWasSeen(t *testing.T) {
	l := learn.New(learn.Options{})
	teach(t, l, 0, 60, textbook(100, 5, 0.05))
	wantSite(t, l.Beliefs(), 5, true, 0.05)
	if planned := l.Outlook().GetSites()[0].GetConcurrency().GetJobs(); planned <= 5 {
		t.Errorf("it is planned for %d jobs", planned)
	}
}

func TestNothingIsBelievedFromAFewJobs(t *testing.T) {
	l, report := learn.New(learn.Options{}), textbook(1, 1, 0.05)
	report.Sites = append(report.Sites, &sluicev1.DoorSite{Name: "b"})
	if teach(t, l, 0, 1, report); len(l.Beliefs().GetSites()) > 0 {
		t.Errorf("ten jobs for two sites gave %v", l.Beliefs())
	}
	// A site that has had no job is taken to be like the other.
	teach(t, l, 1, 1, report)
	if sites := l.Beliefs().GetSites(); len(sites) != 2 || math.Abs(sites[1].GetServiceTimes()[0].GetSeconds()-0.05) > 0.005 || !sites[1].GetConcurrency().GetAtLeast() {
		t.Errorf("twenty gave %v", sites)
	}
}

func TestRestoredBeliefsStandUntilEvidenceOverrulesThem(t *testing.T) {
	first, second := learn.New(learn.Options{}), learn.New(learn.Options{})
	teach(t, first, 0, 60, textbook(6, 13, 0.05))
	second.Restore(first.Beliefs())
	second.Advance(time.Unix(1000, 0))
	wantSite(t, second.Beliefs(), 6, false, 0.05)
	if origin := second.Beliefs().GetOrigins()[0]; math.Abs(origin.GetRates()["web"]-130) > 1e-6 || len(origin.GetSites()) != 1 {
		t.Errorf("the origin is %v", origin)
	}
	teach(t, second, 1000, 30, textbook(6, 13, 0.025))
	wantSite(t, second.Beliefs(), 6, false, 0.025)
}

func TestALullIsNotPlannedFor(t *testing.T) {
	l, busy := learn.New(learn.Options{}), textbook(8, 9, 0.05)
	teach(t, l, 0, 60, busy)
	teach(t, l, 60, 15, &sluicev1.ReportDoorRequest{Door: "one", Origin: "eu", Window: 1, Sites: []*sluicev1.DoorSite{{Name: "a"}}})
	if now, planned := l.Beliefs().GetOrigins()[0].GetRates()["web"], l.Outlook().GetOrigins()[0].GetRates()["web"]; now > 10 || planned < 60 {
		t.Errorf("15 s after 90 jobs a second, the rate is %.0f, and %.0f is planned for", now, planned)
	}
}

func TestNonsenseIsRefusedWithItsReason(t *testing.T) {
	for want, spoil := range map[string]func(*sluicev1.ReportDoorRequest){
		"window":         func(r *sluicev1.ReportDoorRequest) { r.Window = math.NaN() },
		"a door needs":   func(r *sluicev1.ReportDoorRequest) { r.Door = " " },
		"origin needs":   func(r *sluicev1.ReportDoorRequest) { r.Origin = "*" },
		"a class needs":  func(r *sluicev1.ReportDoorRequest) { r.Sites[0].Work[0].Class = "" },
		"listed twice":   func(r *sluicev1.ReportDoorRequest) { r.Sites = append(r.Sites, r.Sites[0]) },
		"jobs in flight": func(r *sluicev1.ReportDoorRequest) { r.Sites[0].Work[0].Levels[0].InFlight = 0 },
		"negative":       func(r *sluicev1.ReportDoorRequest) { r.Sites[0].Work[0].Levels[0].JobSeconds = -1 },
	} {
		report := textbook(2, 2, 0.1)
		spoil(report)
		if err := learn.New(learn.Options{}).Observe(time.Unix(0, 0), report); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, not %v", want, err)
		}
	}
}
