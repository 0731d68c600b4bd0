package output

import (
	"reflect"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/prototext"

	"github.com/sluice-lb/sluice/internal/output/xds"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestDescribe(t *testing.T) {
	model := &sluicev1.Model{}
	if err := prototext.Unmarshal([]byte(`
		sites {name: "moved" endpoints: "new:1" resources {name: "cpu"}} sites {name: "drained"}
		classes {name: "report" tasks {name: "fetch" demands {key: "*" value {seconds {key: "cpu" value: 1}}}} tasks {name: "render"}}`), model); err != nil {
		t.Fatal(err)
	}
	got := describe(model, map[string][]string{"moved": {"old:1"}, "drained": {"kept:1"}})
	want := xds.Fleet{
		Endpoints: map[string][]string{"moved": {"new:1"}, "drained": {"kept:1"}},
		Able:      map[xds.Work][]string{{Class: "report", Task: "fetch"}: {"moved"}},
		FirstTask: map[string]string{"report": "fetch"},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestXDSWaitsAWhileForAddresses(t *testing.T) {
	table := &sluicev1.Table{Routing: []*sluicev1.Row{{Class: "web", Origin: "a", Weights: map[string]float64{"a": 0.5, "b": 0.5}}}}
	some := map[string][]string{"a": {"a:1"}}
	for _, c := range []struct {
		endpoints map[string][]string
		started   time.Duration // from now
		want      bool
	}{
		{some, time.Hour, false},
		{some, -2 * addressWait, true},
		{map[string][]string{"a": {"a:1"}, "b": {"b:1"}}, time.Hour, true},
	} {
		f := follower{xds: xds.New(xds.Options{}), started: time.Now().Add(c.started)}
		if f.update(table, xds.Fleet{Endpoints: c.endpoints}); f.serving != c.want {
			t.Errorf("%+v: serving is %v", c, f.serving)
		}
	}
}
