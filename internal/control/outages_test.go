package control

import (
	"testing"
	"time"

	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestAnOutageAtAnyStageOvertakesAStep(t *testing.T) {
	declared, err := model.Read("twins.yaml", []byte(`
sites: [{name: a, resources: [{name: cpu}]}, {name: b, resources: [{name: cpu}]}]
classes: [{name: web, arrivals: {a: 50}, demands: {"*": {cpu: 10ms}}}]`))
	if err != nil {
		t.Fatal(err)
	}
	for stage := 1; stage <= 4; stage++ {
		c, now, asked := New(declared, Options{}), time.Unix(1e9, 0), 0
		before := c.lastRound()
		table, finished := c.Step(t.Context(), now, func() bool {
			if asked++; asked == stage {
				err = c.Report(now, &sluicev1.ReportRequest{Site: &sluicev1.Site{Name: "b"}, Window: 1, Health: &sluicev1.SiteHealth{}})
			}
			return c.HasUnseenOutage()
		})
		if err != nil || table != nil || finished || c.lastRound() != before {
			t.Fatalf("at stage %d: %v, %v, %v", stage, table, finished, err)
		}
		if table, finished = c.Step(t.Context(), now, c.HasUnseenOutage); !finished || table.GetRouting()[0].GetWeights()["a"] != 1 {
			t.Errorf("after stage %d: %v, %v", stage, table, finished)
		}
	}
}
