package schemafile

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func expectModel(t *testing.T, file, wantText string) {
	t.Helper()
	var got, want sluicev1.Model
	if err := prototext.Unmarshal([]byte(wantText), &want); err != nil {
		t.Fatal(err)
	}
	if err := Decode("f", []byte(file), &got, nil); err != nil || !proto.Equal(&got, &want) {
		t.Errorf("%q\n got %v, %v\nwant %v", file, &got, err, &want)
	}
}

func TestSpellings(t *testing.T) {
	for _, c := range [][2]string{
		{`sites: [{name: 01, zone: no}, {name: 1.10, zone: 2026-01-02}]`, `sites {name: "01" zone: "no"} sites {name: "1.10" zone: "2026-01-02"}`},
		{`classes: [{arrivals: {01: 1_000, null: "2", true: 1e1}}]`, `classes {arrivals {key: "01" value: 1000} arrivals {key: "null" value: 2} arrivals {key: "true" value: 10}}`},
		{`links: [{kind: FCFS}, {kind: RESOURCE_KIND_DELAY}, {kind: 1}]`, `links {kind: 2} links {kind: 3} links {kind: 1}`},
		{`links: [{servers: 010}, {servers: 4.0}, {servers: 1e3}, {servers: +2}]`, `links {servers: 10} links {servers: 4} links {servers: 1000} links {servers: 2}`},
		{"{\n\t\"sites\":\t[{\"name\": \"a\\/\\ud83d\\ude00\\\\\", \"zone\": \"null\", \"replicas\": null}]}", `sites {name: "a/😀\\" zone: "null"}`},
		{`{"objective": {"costPrice": 2,},} # lenient`, `objective {cost_price: 2}`},
		{"# \xcf\xe0\xed\xe5\nsites: [{name: Zürich, zone: S\xe3o}]", `sites {name: "Zürich" zone: "São"}`},
		{"---\nsites:\nlinks: []\n---\n", ``},
		{`classes: [{demands: {a: {seconds: 1}}}]`, `classes {demands {key: "a" value {seconds {key: "seconds" value: 1}}}}`},
		{`classes: [{demands: {a: {seconds: {cpu: 1s}}}}]`, `classes {demands {key: "a" value {seconds {key: "cpu" value: 1}}}}`},
		{
			"x-a: &a {name: a, servers: 2}\nx-b: &b {<<: *a, servers: 3, speed: 4}\nlinks: [*a, {name: c, <<: [*a, *b]}]",
			`links {name: "a" servers: 2} links {name: "c" servers: 2 speed: 4}`,
		},
	} {
		expectModel(t, c[0], c[1])
	}
}

func TestTimesEqualTheirSeconds(t *testing.T) {
	for text, seconds := range map[string]string{
		"900 ms": "0.9", "900MS": "0.9", "900\u00a0ms": "0.9", "0.07ms": "0.00007", "1e2ms": "0.1", ".5s": "0.5", "1e-3": "0.001",
		"250us": "0.00025", "250µs": "0.00025", "250μs": "0.00025", "0.1m": "6", "720h": "2592000", "1h30m": "5400", "2 days": "172800",
	} {
		expectModel(t, "routes: [{latency: "+text+"}]", "routes {latency: "+seconds+"}")
	}
}

func TestEncodings(t *testing.T) {
	for _, file := range []string{"routes:\n- from: Zürich\n  latency: 250µs\n", "{\"routes\":\n[{\"from\": \"Zürich\", \"latency\": \"250µs\"}]}"} {
		for _, to := range []encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
			unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		} {
			for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
				encoded, err := to.NewEncoder().String(strings.ReplaceAll(file, "\n", lineEnd))
				if err != nil {
					t.Fatal(err)
				}
				expectModel(t, encoded, `routes {from: "Zürich" latency: 0.00025}`)
			}
		}
	}
}

func TestEachMistakeIsReportedOnce(t *testing.T) {
	for _, c := range [][2]string{
		{"# nothing", `f:1: the file is empty`},
		{"[]", `f:1: expected a mapping of fields, found a list`},
		{"null", `f:1: expected a mapping of fields, found no value`},
		{"\nstes: []", `f:2: unknown field "stes"; did you mean "sites"?`},
		{"objective: {colour: 1}", `unknown field "colour"; choose from "background_weight"`},
		{"links: [{servers:4}]", `put a space after the colon`},
		{"{\"sites\": [],\n\"sites\": []}", `f:2: duplicate key "sites", first on line 1`},
		{"objective: {cost_price: 1, costPrice: 2}", `another spelling of "cost_price"`},
		{"links: [{kind: fcsf}]", `links[0].kind: unknown value "fcsf"; did you mean "fcfs"?`},
		{"links: [{speed: 2ms}]", `"2ms" has a unit, but this is not a time`},
		{"links: [{speed: .inf}]", `not a finite number`},
		{"links: [{speed: NaN}]", `not a finite number`},
		{"links: [{speed: '1,5'}]", `use a decimal point`},
		{"links: [{servers: -1}]", `"-1" is negative`},
		{"links: [{servers: 1.5}]", `not a whole number`},
		{"links: [{servers: 4294967296}]", `too large`},
		{"routes: [{latency: 1e999ms}]", `not a finite number`},
		{"routes: [{latency: 3 parsecs}]", `"3 parsecs" is not a time`},
		{"routes: [{demands: {wan: }}]", `routes[0].demands["wan"]: expected a single value, found no value`},
		{"sites: {name: a}", `sites: expected a list, found a mapping`},
		{"sites: [{<<: 3}]", `"<<" merges mappings`},
		{"routes:\n- from: *\n", `f:2: not valid YAML: did not find expected alphabetic or numeric character; write a star in quotes`},
		{"sites:\n\t- name: a", `f:2: not valid YAML`},
		{"links: []\nsites:\n- {name: a\n- {name: b}", `f:3: not valid YAML`},
		{"links: []\nsites: *all", `f:2: not valid YAML: unknown anchor`},
		{"links: []\nsites: \x1b", `f:2: a control character`},
		{"# names\nsites: [{name: \xcf\xe0\xed\xe5}]", `f:2: this text is in an unknown code page`},
		{"sites:\n- name:\u00a0a\n  zone: b", `line 2 has a no-break space`},
		{"links: []\n---\nsites: []", `f:2: a second document`},
		{`"\e[2J": 1`, `unknown field "\x1b[2J"`},
		{"objective: &a {<<: *a}", `an anchor contains itself`},
		{strings.Repeat("[", 20_000), `max depth`},
		{strings.Repeat(",", maxSeparators+1), `too many values`},
	} {
		err := Decode("f", []byte(c[0]), new(sluicev1.Model), nil)
		if list, ok := errors.AsType[*Error](err); !ok || len(list.Mistakes) != 1 || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%.80q\n got %v\nwant %s", c[0], err, c[1])
		}
	}
}

func TestBrokenJSONIsCalledJSON(t *testing.T) {
	err := Decode("f.json", []byte("{\n\"sites\": []\n\"links\": []}"), new(sluicev1.Model), nil)
	if err == nil || !strings.HasPrefix(err.Error(), "f.json:3: not valid JSON") {
		t.Error(err)
	}
}

func TestAliasExpansionIsBounded(t *testing.T) {
	file := "x-0: &a0 {name: " + strings.Repeat("n", 10_000) + "}\n"
	for i := range 30 {
		file += fmt.Sprintf("x-%d: &a%d {<<: [*a%d, *a%[3]d, *a%[3]d]}\n", i+1, i+1, i)
	}
	err := Decode("f", []byte(file+"sites: [*a30]"), new(sluicev1.Model), nil)
	if err == nil || !strings.Contains(err.Error(), "once its aliases are expanded") {
		t.Error(err)
	}
}

func TestMistakesBeyondTheLimitAreCounted(t *testing.T) {
	err := Decode("f", []byte("links:\n"+strings.Repeat("- {speed: x}\n", maxMistakes+7)), new(sluicev1.Model), nil)
	if list, ok := errors.AsType[*Error](err); !ok || len(list.Mistakes) != maxMistakes || list.Omitted != 7 {
		t.Errorf("%.200v", err)
	}
}

func TestCheckJoinsTheList(t *testing.T) {
	const file = "name: a\nreplicas: many\nresorces:\n- name: cpu\n- speed: 2\nbackground: [batch]\n"
	err := Decode("f", []byte(file), new(sluicev1.Site), func(m *Mistakes) {
		m.Addf(Root().Field("resources").Index(1).Field("name"), "absent")
		m.Addf(Root().Field("replicas"), "follows from the bad number")
		m.Addf(Root().Field("background").Index(0).Field("name"), "follows from the bad shape")
		m.Unknown(Root().Field("name"), "load", "batch", slices.Values([]string{}))
		m.Unknown(Root().Field("name"), "site", "a", slices.Values([]string{"a1"}))
	})
	const want = `f:1: name: unknown site "a"; did you mean "a1"?
f:2: replicas: "many" is not a number
f:3: unknown field "resorces"; did you mean "resources"?
f:5: resources[1].name: absent
f:6: background[0]: expected a mapping of fields, found "batch"`
	if err == nil || err.Error() != want {
		t.Errorf("got\n%v\nwant\n%s", err, want)
	}
}

func TestMissingFile(t *testing.T) {
	if err := ReadFile(filepath.Join(t.TempDir(), "absent"), new(sluicev1.Model), nil); !errors.Is(err, fs.ErrNotExist) {
		t.Error(err)
	}
}
