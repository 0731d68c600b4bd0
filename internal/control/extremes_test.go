package control_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/control"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/testkit/extremes"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// storm sends a core the reports that a random fleet might, with some of their numbers pushed to the limits.
type storm struct {
	*rand.Rand
	t     *testing.T
	fleet *sluicev1.Model
	core  *control.Core
	now   time.Time
	table *sluicev1.Table
	down  map[string]bool
	// measuresSCV is rare, since it makes a site a thousand times dearer than the fleet was chosen to be.
	measuresSCV bool
}

func FuzzReports(f *testing.F) {
	extremes.Fuzz(f, 30, func(t *testing.T, seed uint64) {
		t.Helper()
		s := &storm{Rand: rand.New(rand.NewPCG(seed, 1)), t: t, now: time.Unix(1e9, 0), down: map[string]bool{}, measuresSCV: seed%25 == 24}
		s.fleet = extremes.Model(seed, func(m *sluicev1.Model) error {
			m.Method = sluicev1.Method_METHOD_UNSPECIFIED
			effort, err := model.EstimateEffort(t.Context(), m)
			return extremes.Affordable(300*effort.SolveWork, err)
		})
		var declared *sluicev1.Model
		if seed%2 == 0 {
			declared = s.fleet
		}
		s.core = control.New(declared, control.Options{})
		// Each mix of the three kinds of report has its turn.
		kinds := []func(){s.reportAgents, s.reportDoor, s.reportArrivals}
		for range 20 {
			for i, report := range kinds {
				if (1+seed/2%7)&(1<<i) != 0 {
					report()
				}
			}
			s.operate(declared)
			s.step()
		}
	})
}

func (s *storm) oneIn(n int) bool { return s.IntN(n) == 0 }

func (s *storm) count() uint64 {
	if s.oneIn(15) {
		return []uint64{0, 1, 1e6, 1e11}[s.IntN(4)]
	}
	return 20 + s.Uint64N(100)
}

// push leaves it to the core to refuse what has gone too far.
func (s *storm) push(report proto.Message) {
	if s.oneIn(3) {
		extremes.Push(s.Rand, report, func() error { return nil })
	}
}

func (s *storm) reportAgents() {
	for _, site := range s.fleet.GetSites() {
		if site.GetLayered() != nil || s.oneIn(10) {
			continue
		}
		name, down := site.GetName(), s.oneIn(12)
		report := &sluicev1.ReportRequest{
			Site: proto.CloneOf(site), Window: 1, Health: &sluicev1.SiteHealth{Up: !down}, RoundTrips: map[string]float64{"s0": 0.01, "s1": 0.02},
			Utilization: map[string]float64{"cpu": s.Float64()},
		}
		if s.measuresSCV {
			report.ServiceScv = map[string]float64{"disk": 3 * s.Float64()}
		}
		for _, class := range s.fleet.GetClasses() {
			for _, task := range fleet.Tasks(class) {
				demands, _ := fleet.DemandsAt(task.GetDemands(), site)
				work := s.work(demands)
				work.Class, work.Task, work.Arrivals = class.GetName(), task.GetName(), new(class.GetArrivals()[name])
				report.Classes = append(report.Classes, work)
			}
		}
		if s.push(report); s.core.Report(s.now, report) == nil {
			s.down[name] = down
		}
	}
}

func (s *storm) work(demands map[string]float64) *sluicev1.ClassReport {
	jobs := s.count()
	work := &sluicev1.ClassReport{
		Serves: new(true), Completions: jobs, ResponseSeconds: float64(jobs) * s.Float64(),
		ServiceSeconds: map[string]float64{}, DeclaredDemands: map[string]float64{}, EstimatedDemands: map[string]*sluicev1.DemandEstimate{},
	}
	if s.oneIn(8) {
		work.Errors = s.Uint64N(jobs + 1)
	}
	for _, resource := range slices.Sorted(maps.Keys(demands)) {
		switch seconds := demands[resource]; s.IntN(3) {
		case 0:
			work.DeclaredDemands[resource] = seconds
		case 1:
			work.ServiceSeconds[resource] = seconds * float64(jobs)
		default:
			work.EstimatedDemands[resource] = &sluicev1.DemandEstimate{Seconds: seconds, StandardError: seconds * s.Float64(), Separable: true}
		}
	}
	return work
}

func (s *storm) arrivals() map[string]float64 {
	return map[string]float64{"c0": 5 * s.Float64(), "c1": 5 * s.Float64()}
}

func (s *storm) reportArrivals() {
	report := &sluicev1.ReportArrivalsRequest{Reporter: fmt.Sprint(s.IntN(2)), Origin: fmt.Sprint("s", s.IntN(4)), Window: 1, Arrivals: s.arrivals()}
	s.push(report)
	_ = s.core.ReportArrivals(s.now, report)
}

func (s *storm) reportDoor() {
	door := s.IntN(4)
	report := &sluicev1.ReportDoorRequest{Door: fmt.Sprint(door), Origin: []string{"s0", "edge"}[door/3], Window: 1, Arrivals: s.arrivals()}
	for i := range 3 {
		site := &sluicev1.DoorSite{Name: fmt.Sprint("s", i), SquareJobSeconds: 10 * s.Float64()}
		for _, class := range []string{"c0", "c1"} {
			seconds := 0.02 * float64(1+i)
			work := &sluicev1.DoorWork{Class: class, LeastLatency: seconds * s.Float64()}
			if s.oneIn(8) {
				work.Errors = s.count()
			}
			for level := range 1 + s.Uint32N(4) {
				jobs, each := s.count(), seconds*max(1, float64(level)/2)
				work.Levels = append(work.Levels, &sluicev1.DoorLevel{
					InFlight: 1 + level, JobSeconds: float64(jobs) * each, Completions: jobs,
					Sent: jobs, SentSeconds: float64(jobs) * each, SentSquareSeconds: 2 * float64(jobs) * each * each,
				})
			}
			if s.oneIn(30) {
				work.Levels[0].InFlight = 1_000_000
			}
			site.Work = append(site.Work, work)
		}
		report.Sites = append(report.Sites, site)
	}
	s.push(report)
	_ = s.core.ReportDoor(s.now, report)
}

// operate now and then drains, pins or restarts.
func (s *storm) operate(declared *sluicev1.Model) {
	site, overrides := fmt.Sprint("s", s.IntN(3)), &sluicev1.Overrides{}
	request := &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Drain{Drain: site}}
	switch s.IntN(20) {
	case 0:
		request.Change = &sluicev1.OverrideRequest_Pin{Pin: &sluicev1.Pin{Class: "c0", Weights: map[string]float64{site: 1, "s0": s.Float64()}}}
		fallthrough
	case 1:
		if s.core.Edit(overrides, request) == nil {
			s.core.SetOverrides(overrides)
		}
	case 2:
		stored := s.core.Learnt()
		s.core, s.down = control.New(declared, control.Options{RestartWait: 2 * time.Second}), map[string]bool{}
		s.core.Published(s.table)
		s.core.Restore(stored)
	}
}

func (s *storm) step() {
	s.now = s.now.Add(time.Second)
	if stopgap := s.core.Stopgap(s.now, s.table); stopgap != nil {
		s.checkTable(stopgap)
	}
	if table, _ := s.core.StepWithin(s.t.Context(), s.now, time.Second); table != nil {
		s.table = table
		s.core.Published(table)
		s.checkTable(table)
	}
	status := s.core.Status(s.now)
	for _, bug := range s.core.TakePanics() {
		s.t.Fatalf("%v\n%s", bug, bug.Stack)
	}
	if err := extremes.CheckFigures(status, "model_error"); err != nil {
		s.t.Fatalf("in the status, %v", err)
	}
	live := s.core.Model()
	for _, warning := range status.GetWarnings() {
		if warning.GetCode() == "solve_failed" {
			s.t.Fatalf("%s\n%v", warning.GetMessage(), live)
		}
	}
	if err := model.Validate(live); err != nil && len(live.GetClasses()) > 0 {
		s.t.Fatalf("the live model is not valid: %v", err)
	}
	for _, row := range s.table.GetRouting() {
		routed := slices.ContainsFunc(live.GetClasses(), func(class *sluicev1.Class) bool { return class.GetName() == row.GetClass() })
		for site := range row.GetWeights() {
			if s.down[site] && routed && s.core.Outcome().Obstacle == "" {
				s.t.Fatalf("site %s is down, and has a share of %v", site, row)
			}
		}
	}
}

func (s *storm) checkTable(table *sluicev1.Table) {
	if err := extremes.CheckFigures(table); err != nil {
		s.t.Fatalf("in the table, %v", err)
	}
	for _, row := range table.GetRouting() {
		sum := 0.0
		for _, share := range row.GetWeights() {
			sum += share
		}
		if math.Abs(sum-1) > 1e-6 {
			s.t.Fatalf("the weights of %v add up to %v", row, sum)
		}
	}
}
