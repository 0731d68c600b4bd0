package door_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/measure/door"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func wantReport(t *testing.T, got *sluicev1.ReportDoorRequest, text string) {
	t.Helper()
	want := &sluicev1.ReportDoorRequest{}
	if err := prototext.Unmarshal([]byte(text), want); err != nil {
		t.Fatal(err)
	}
	if !proto.Equal(got, want) {
		t.Errorf("got  %v\nwant %v", got, want)
	}
}

// One job runs from 0 to 3, one from 1 to 2, and one from 3.5 until it fails at 5. The windows end at 4 and 6.
const (
	firstWindow = `window: 4 arrivals {key: "web" value: 3} sites {name: "a" square_job_seconds: 6.5 work {class: "web" least_latency: 1
		levels {in_flight: 1 job_seconds: 2.5 completions: 1 sent: 1 sent_seconds: 3 sent_square_seconds: 9}
		levels {in_flight: 2 job_seconds: 2 completions: 1 sent: 1 sent_seconds: 1 sent_square_seconds: 1}}} sites {name: "idle"}`
	secondWindow = `window: 2 sites {name: "a" square_job_seconds: 1 work {class: "web" errors: 1 levels {in_flight: 1 job_seconds: 1}}} sites {name: "idle"}`
)

var sites = []door.Site{{Name: "a"}, {Name: "idle"}}

func TestTally(t *testing.T) {
	tally := door.NewTally(0)
	tally.SetSites(sites)
	begin := func(now float64) door.Job {
		tally.Arrive("web")
		return tally.Begin(now, "a", "web")
	}
	long := begin(0)
	begin(1).End(2, door.Succeeded)
	long.End(3, door.Succeeded)
	failing := begin(3.5)
	wantReport(t, tally.Report(4), firstWindow)
	failing.End(5, door.Failed)
	wantReport(t, tally.Report(6), secondWindow)
}

func TestReplayTakesJobsInAnyOrder(t *testing.T) {
	replay := door.NewReplay(0)
	replay.SetSites(sites)
	replay.Add(door.Finished{Site: "a", Class: "web", Sent: 3.5, Ended: 5, Outcome: door.Failed})
	replay.Add(door.Finished{Site: "a", Class: "web", Sent: 1, Ended: 2})
	replay.Add(door.Finished{Site: "a", Class: "web", Sent: 0, Ended: 3})
	wantReport(t, replay.Report(4), firstWindow)
	wantReport(t, replay.Report(6), secondWindow)
	if replay.Report(6) != nil || replay.Held() != 0 {
		t.Errorf("it has an empty window, or still holds %d jobs", replay.Held())
	}
}

func TestNoTimeIsLostHoweverLateOrCrowded(t *testing.T) {
	random, replay := rand.New(rand.NewPCG(1, 2)), door.NewReplay(0)
	replay.SetSites(sites)
	var want, got, ended float64
	for second := range 60 {
		for i := 0; i < 200 && second < 30; i++ {
			job := door.Finished{Site: "a", Class: "web", Sent: max(0, float64(second)-3*random.Float64())}
			job.Ended = job.Sent + random.ExpFloat64()
			replay.Add(job)
			want += job.Ended - job.Sent
		}
		for _, work := range replay.Report(float64(second + 1)).GetSites()[0].GetWork() {
			for _, level := range work.GetLevels() {
				got, ended = got+level.GetJobSeconds(), ended+float64(level.GetCompletions())
			}
		}
	}
	if math.Abs(got-want) > 1e-6 || ended != 6000 {
		t.Errorf("%v jobs took %v s; want 6000 and %v", ended, got, want)
	}
}

func TestClasses(t *testing.T) {
	classes, err := door.ParseClasses([]string{"api=/api", "search=/api/search", "search=/find"})
	if err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{"/api/users": "api", "/api/search?q=1": "search", "/find": "search", "/": "default"} {
		if got := classes.Of(path); got != want {
			t.Errorf("%s is %q, not %q", path, want, got)
		}
	}
	for _, bad := range [][]string{{"api"}, {"api=api"}, {"=/api"}, {"*=/"}, {"a=/x", "b=/x"}} {
		if _, err := door.ParseClasses(bad); err == nil {
			t.Errorf("%q was taken", bad)
		}
	}
}
