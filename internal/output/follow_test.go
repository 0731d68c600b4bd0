package output

import (
	"reflect"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/prototext"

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
	want := Fleet{
		Endpoints: map[string][]string{"moved": {"new:1"}, "drained": {"kept:1"}},
		Able:      map[Work][]string{{Class: "report", Task: "fetch"}: {"moved"}},
		FirstTask: map[string]string{"report": "fetch"},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

type counter struct {
	needsAddresses bool
	updates        int
}

func (c *counter) Update(*sluicev1.Table, Fleet) error { c.updates++; return nil }

func (c *counter) NeedsAddresses() bool { return c.needsAddresses }

func TestWaitsAWhileForAddresses(t *testing.T) {
	table := &sluicev1.Table{Routing: []*sluicev1.Row{{Class: "web", Origin: "a", Weights: map[string]float64{"a": 0.5, "b": 0.5}}}}
	some := map[string][]string{"a": {"a:1"}}
	for _, c := range []struct {
		needsAddresses bool
		endpoints      map[string][]string
		started        time.Duration // from now
		updates        int
	}{
		{true, some, time.Hour, 0},
		{true, some, -2 * addressWait, 1},
		{true, map[string][]string{"a": {"a:1"}, "b": {"b:1"}}, time.Hour, 1},
		{false, some, time.Hour, 1},
	} {
		output := &counter{needsAddresses: c.needsAddresses}
		f := follower{output: output, started: time.Now().Add(c.started)}
		for _, table := range []*sluicev1.Table{nil, table, table} {
			f.update(table, Fleet{Endpoints: c.endpoints})
		}
		if output.updates != c.updates {
			t.Errorf("%+v: %d updates", c, output.updates)
		}
	}
}
