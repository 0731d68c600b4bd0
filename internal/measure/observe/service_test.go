package observe

import (
	"fmt"
	"strings"
	"testing"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestALatencySumIsTakenForServiceTime(t *testing.T) {
	r := newRig(t, `resources {name: "workers" servers: 8}`, "")
	small, large := r.file.GetMeasure().GetCounters().GetClasses()[0], r.file.GetMeasure().GetCounters().GetClasses()[1]
	large.ResponseSeconds, large.ServiceSeconds = "", map[string]string{"workers": "took_sum"}
	small.ServiceSeconds = map[string]string{"workers": "took_sum"}
	if err := r.Declare(r.file); err != nil {
		t.Fatal(err)
	}
	second := func(small, large, failed int) []*sluicev1.ClassReport {
		r.work(small, large, failed)
		return r.report().GetClasses()
	}
	second(1, 1, 1)

	// The sum grows by 0.25 s for each large job.
	got := second(10, 20, 30)
	near(t, "the service of 20 jobs", got[1].GetServiceSeconds()["workers"], 5, 1e-9)
	near(t, "the service of 10 successes among 30 failures", got[0].GetServiceSeconds()["workers"], 5, 1e-9)
	if got[1].GetResponseSeconds() != 0 {
		t.Errorf("service time was also reported as response time: %v", got[1])
	}
	if got = second(0, 20, 30); got[0].GetServiceSeconds() != nil {
		t.Errorf("failures alone have service time: %v", got[0])
	}
}

func TestMistakesInServiceSeconds(t *testing.T) {
	for want, service := range map[string]map[string]string{
		"not among the site's resources": {"threads": "busy_sum"},
		"measured twice":                 {"cpu": "busy_sum"},
		"also response_seconds":          {"workers": "took_sum"},
		"service_seconds":                {"workers": ""},
	} {
		r := newRig(t, `resources {name: "workers"}`, "cpu {}")
		r.file.GetMeasure().GetCounters().GetClasses()[1].ServiceSeconds = service
		if err := r.Declare(r.file); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%v: got %v, want %q", service, err, want)
		}
	}
}
