package model

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const validModelFile = `sites:
- name: fra
  zone: eu
  replicas: 2
  resources:
  - {name: cpu, servers: 16, speed: 1.2}
  - {name: disk, kind: fcfs, max_utilization: 0.8}
  background:
  - {name: batch, population: 5, think_time: 4s, demands: {cpu: 900ms}}
  - {name: cron, rate: 2, demands: {disk: 10ms}}
- name: iad
  resources: [{name: cpu}, {name: gpu}]
links: [{name: wan}]
routes:
- {from: eu, to: "*", latency: 80ms, demands: {wan: 2ms}}
classes:
- name: search
  arrivals: {fra: 60, iad: 10}
  demands: {"*": {cpu: 150ms}}
- name: report
  tasks:
  - {name: fetch, demands: {eu: {disk: 40ms}}}
objective: {open_weight: 1, background_weight: 0}
zones: [{name: eu, max_leaving_share: 0.5}]
`

func TestEachModelMistakeIsReportedOnce(t *testing.T) {
	const refused, allowed = false, true
	for _, c := range []struct {
		old, typed string
		line       int
		want       string
		inPartial  bool
	}{
		{"{fra: 60", "{far: 60", 18, `unknown site "far"; did you mean "fra"?`, allowed},
		{"{fra: 60", "{eu: 60", 18, `"eu" is not a single site`, refused},
		{"from: eu", "from: EU", 15, `unknown site or zone "EU"; did you mean "eu"?`, allowed},
		{"from: eu, ", "", 15, "routes[0].from: missing", refused},
		{"{eu: {disk", "{ue: {disk", 22, `did you mean "eu"?`, allowed},
		{"wan: 2ms", "lan: 2ms", 15, `unknown link "lan"; did you mean "wan"?`, refused},
		{"cpu: 900ms", "cup: 900ms", 9, `unknown resource "cup"; did you mean "cpu"?`, allowed},
		{"disk: 40ms", "gpu: 40ms", 22, `unknown resource "gpu"`, allowed},
		{"{cpu: 150ms}", "{disk: 1, gpu: 1}", 19, `no site can run class "search"`, allowed},
		{"[{name: eu,", "[{name: us,", 24, `unknown zone "us"; choose from "eu"`, allowed},
		{"[{name: eu,", "[{name: iad,", 24, "is a site, not a zone", refused},
		{"- name: iad", "- name: iad\n  zone: fra", 12, "has the name of a site", refused},
		{"links:", "- {name: fra, resources: [{name: cpu}]}\nlinks:", 13, `duplicate site "fra"`, refused},
		{"name: gpu", "name: cpu", 12, `duplicate resource "cpu"`, refused},
		{"name: cron", "name: batch", 10, "duplicate background", refused},
		{"name: report", "name: search", 20, "duplicate class", refused},
		{"name: fetch, ", "", 22, "a task needs a name", refused},
		{"name: report", `name: "*"`, 20, "cannot name a class", refused},
		{"name: report", "name: " + strings.Repeat("n", 257), 20, "longer than 256", refused},
		{"[{name: cpu}, {name: gpu}]", "[]", 12, "has no resources", allowed},
		{"replicas: 2", "replicas: 0", 4, "use 1 to 1000000", refused},
		{"servers: 16", "servers: 0", 6, "use 1 to 1000000", refused},
		{"speed: 1.2", "speed: 0", 6, "use a positive number", refused},
		{"population: 5", "population: 100001", 9, "use 0 to 100000", refused},
		{"80ms", "-80ms", 15, "-0.08 is negative", refused},
		{"iad: 10", "iad: 1e13", 18, "above the limit", refused},
		{"rate: 2", "rate: 2, population: 0", 10, "both population and rate", refused},
		{"rate: 2, ", "", 10, "needs a population", refused},
		{"rate: 2", "rate: 2, think_time: 1", 10, "does not think", refused},
		{"think_time: 4s, demands: {cpu: 900ms}", "demands: {cpu: 0}", 9, "cycle in no time", refused},
		{"  tasks:", "  demands: {iad: {cpu: 1}}\n  tasks:", 22, "both demands and tasks", refused},
		{`demands: {"*": {cpu: 150ms}}`, "", 17, "needs demands or tasks", allowed},
		{", demands: {eu: {disk: 40ms}}", "", 22, `task "fetch" needs demands`, allowed},
		{"open_weight: 1", "open_weight: 0", 23, "both 0", refused},
		{"utilization: 0.8", "utilization: 80", 7, "write 80% as 0.8", refused},
		{"utilization: 0.8", "utilization: 0", 7, "not above 0", refused},
		{"kind: fcfs", "kind: delay", 7, "never fills", refused},
		{"share: 0.5", "share: 1.5", 24, "not a share", refused},

		// What the decoder could not read causes no further mistakes.
		{"sites:", "site:", 1, `did you mean "sites"?`, refused},
		{"links:", "network:", 13, `unknown field "network"`, refused},
		{"population: 5", "populaton: 5", 9, `did you mean "population"?`, refused},
		{"population: 5", "population: five", 9, "not a number", refused},
		{"open_weight: 1", "open_weight: .nan", 23, "not a finite number", refused},
		{"[{name: wan}]", "[wan]", 13, "expected a mapping", refused},
		{"zone: eu", "zone: [eu]", 3, "expected a single value", refused},
		{`{"*": {cpu: 150ms}}`, "150ms", 19, "expected a mapping", refused},
		{`{"*": {cpu: 150ms}}`, "{cpu: 150ms}", 19, "expected a mapping", refused},
	} {
		file := []byte(strings.Replace(validModelFile, c.old, c.typed, 1))
		_, err := Read("m.yaml", file)
		invalid, ok := errors.AsType[*InvalidError](err)
		if !ok || len(invalid.Mistakes) != 1 || !strings.HasPrefix(err.Error(), fmt.Sprintf("m.yaml:%d: ", c.line)) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s\n got %v\nwant line %d: %s", c.typed, err, c.line, c.want)
		}
		path := filepath.Join(t.TempDir(), "m.yaml")
		if err := os.WriteFile(path, file, 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := ReadPartialFile(path); (err == nil) != c.inPartial {
			t.Errorf("%s in a partial model: %v", c.typed, err)
		}
	}
}

func TestAllModelMistakesComeAtOnce(t *testing.T) {
	file := strings.NewReplacer("servers: 16", "server: 0", "iad: 10", "idad: ten", "80ms", "-1").Replace(validModelFile)
	const want = `m:6: sites[0].resources[0]: unknown field "server"; did you mean "servers"?
m:6: sites[0].resources[0].servers: 0 is out of range; use 1 to 1000000
m:15: routes[0].latency: -1 is negative; use 0 or more
m:18: classes[0].arrivals["idad"]: "ten" is not a number
m:18: classes[0].arrivals["idad"]: unknown site "idad"; did you mean "iad"?`
	if _, err := Read("m", []byte(file)); err == nil || err.Error() != want {
		t.Errorf("got\n%v\nwant\n%s", err, want)
	}
}

func TestIdleModelsAreValid(t *testing.T) {
	for _, rest := range []string{"", "classes: [{name: c, arrivals: {a: 0}, demands: {a: {cpu: 0}}}]"} {
		if _, err := Read("m", []byte("sites: [{name: a, resources: [{name: cpu}], background: [{name: b, population: 0}]}]\n"+rest)); err != nil {
			t.Error(err)
		}
	}
}

func TestValidateWhatNoFileCanHold(t *testing.T) {
	err := Validate(&sluicev1.Model{
		Sites:  []*sluicev1.Site{nil, {Name: "\xff", Resources: []*sluicev1.Resource{nil}, Background: []*sluicev1.Background{nil}}},
		Links:  []*sluicev1.Resource{{Name: "wan", Kind: 99}},
		Routes: []*sluicev1.Route{{From: "*", To: "*", Latency: math.NaN()}},
	})
	const want = `links[0].kind: unknown kind 99
routes[0].latency: NaN is not a finite number
sites[0].name: a site needs a name
sites[1].background[0].name: a background load needs a name
sites[1].name: "\xff" is not valid UTF-8
sites[1].resources[0].name: a resource needs a name`
	if _, ok := errors.AsType[*InvalidError](err); !ok || err.Error() != want {
		t.Errorf("got\n%v\nwant\n%s", err, want)
	}
	if Validate(nil) == nil {
		t.Error("a nil model passed")
	}
}

func TestDemandsAtTakesTheMostSpecificKey(t *testing.T) {
	keys := map[string]*sluicev1.Demands{
		"*":  {Seconds: map[string]float64{"cpu": 1}},
		"eu": {Seconds: map[string]float64{"cpu": 2}},
		"a":  {Seconds: map[string]float64{"cpu": 3}},
		"b":  {Seconds: map[string]float64{"gpu": 4}},
	}
	for place, want := range map[[2]string]float64{{"c", ""}: 1, {"c", "eu"}: 2, {"a", "eu"}: 3, {"b", "eu"}: 0} {
		got, ok := fleet.DemandsAt(keys, &sluicev1.Site{Name: place[0], Zone: place[1], Resources: []*sluicev1.Resource{{Name: "cpu"}}})
		if got["cpu"] != want || ok != (want > 0) {
			t.Errorf("%v: got %v, %v; want %v", place, got, ok, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(validModelFile))
	f.Add([]byte(`{"sites": [{"name": "\ud83d\ude00\/", "resources": [{"name": 1, "speed": 1e-3}], "zone": null}]}`))
	f.Add([]byte("x-a: &a {name: a}\nsites: [{<<: [*a], resources: [*a]}]\nobjective: &b {<<: *b}"))
	f.Add([]byte("\xff\xfes\x00:\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Read("m", data)
		if err != nil {
			if invalid, ok := errors.AsType[*InvalidError](err); !ok || invalid.Mistakes[0].Line < 1 {
				t.Fatalf("an error without a line: %v", err)
			}
			return
		}
		written, err := schemafile.YAML(m)
		if err != nil {
			t.Fatal(err)
		}
		if again, err := Read("m", written); err != nil || !proto.Equal(m, again) {
			t.Fatalf("%s\nreads back as %v, %v", written, again, err)
		}
	})
}

func BenchmarkReadAndValidate(b *testing.B) {
	for _, sites := range []int{1000, 10_000} {
		m, err := Read("m", []byte(validModelFile))
		if err != nil {
			b.Fatal(err)
		}
		for i := range sites {
			site := proto.CloneOf(m.GetSites()[0])
			site.Name = fmt.Sprint("s", i)
			m.Sites = append(m.Sites, site)
		}
		run := func(name string, step func() error) {
			b.Run(fmt.Sprint(name, "/", sites), func(b *testing.B) {
				for b.Loop() {
					if err := step(); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
		run("validate", func() error { return Validate(m) })
		for form, write := range map[string]func(proto.Message) ([]byte, error){"yaml": schemafile.YAML, "json": schemafile.JSON} {
			data, err := write(m)
			if err != nil {
				b.Fatal(err)
			}
			run(form, func() error { _, err := Read(form, data); return err })
		}
	}
}
