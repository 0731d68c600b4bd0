package schemafile

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const manyRoutes = 6000

var padding = strings.Repeat("x", 170)

// routeFiles each hold manyRoutes routes from a0, a1 and so on, in over a megabyte. In an item # is its number and ~ is padding.
var routeFiles = map[string]struct {
	before, item, between, after string
	inPieces                     bool
}{
	"block":          {"sites: []\nroutes:\n", "  - from: a#\n    to: ~", "\n\n", "\nmethod: mva\n", true},
	"unindented":     {"--- \nroutes: \t\n", "- {from: a#, to: ~}", "\n", "\nmethod: mva", true},
	"json":           {`{"method":"mva","routes":[`, `{"from":"a#","to":"],\"[~"}`, ",", "]}", true},
	"indented json":  {"{\n\t\"routes\": [\n", "\t\t{\"from\": \"a#\",\n\"to\": \"~\"}", ",\n", "\n\t],\n\t\"method\": \"mva\"\n}\n", true},
	"flow":           {"method: mva\nroutes: [\n", " {from: a#, to: 'it''s, ~'}", ",\n", ",\n]\n", true},
	"block scalars":  {"method: mva\nroutes:\n", "- from: a#\n  to: |\n    - \"[~\n    - x", "\n", "\n", true},
	"aliases":        {"x-to: &to ~\nmethod: mva\nroutes:\n", "- {from: a#, to: *to, demands: {~: 1}}", "\n", "\n", false},
	"anchors inside": {"method: mva\nroutes:\n", "- {from: a#, to: &to ~}", "\n", "\n", false},
}

func routeFile(name string, items int) string {
	f, list := routeFiles[name], make([]string, items)
	for i := range list {
		list[i] = strings.ReplaceAll(f.item, "#", fmt.Sprint(i))
	}
	return strings.ReplaceAll(f.before+strings.Join(list, f.between)+f.after, "~", padding)
}

func TestALongListReadsTheSameInPieces(t *testing.T) {
	for name, f := range routeFiles {
		text := routeFile(name, manyRoutes)
		got, whole := new(sluicev1.Model), new(sluicev1.Model)
		if _, fatal := Bounds(nil).decode("f", []byte(text), whole, false); fatal != nil || len(whole.Routes) != manyRoutes || whole.Method == 0 {
			t.Fatalf("%s: read whole, it has %d routes: %v", name, len(whole.Routes), fatal)
		}
		if d, fatal := Bounds(nil).decode("f", []byte(text), got, true); (fatal == nil && len(d.cutOut) == 1) != f.inPieces {
			t.Errorf("%s: in pieces should be %v: %v", name, f.inPieces, fatal)
		}
		err := Bounds{"routes": manyRoutes}.Decode("f", []byte(text), got, func(m *Mistakes) {
			m.Addf(Root().Field("routes").Index(5678).Field("from"), "here")
		})
		before, _, _ := strings.Cut(text, "a5678")
		line := 1 + strings.Count(before, "\n")
		if want := fmt.Sprintf("f:%d: routes[5678].from: here", line); err == nil || err.Error() != want || !proto.Equal(got, whole) {
			t.Errorf("%s: got %v, want %s and the same routes", name, err, want)
		}
	}
}

func TestAListThatIsTooLongIsRefusedUnparsed(t *testing.T) {
	for name := range routeFiles {
		into := new(sluicev1.Model)
		err := Bounds{"routes": manyRoutes - 1}.Decode("f", []byte(routeFile(name, manyRoutes)), into, nil)
		if err == nil || !strings.HasSuffix(err.Error(), "routes: 6000 entries are above the limit of 5999") || len(into.Routes) > 0 {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// The shortest route that has two links takes 49 bytes, so a million of them fit a file.
func TestAMillionRoutesAreWithinTheLimitOnValues(t *testing.T) {
	text := []byte("routes:\n" + strings.Repeat("- {from: a,to: b,latency: 1,demands: {x: 1,y: 1}}\n", 1_000_000))
	if allowance, refusal := (Bounds{"routes": 1_000_000}).admit(text, outlineOf(text).lists); refusal != nil || maxValues+allowance < 7_000_000 {
		t.Errorf("allowed %d more values: %v", allowance, refusal)
	}
}

func FuzzOutline(f *testing.F) {
	for name := range routeFiles {
		f.Add(routeFile(name, 2))
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, key := range TopKeys([]byte(text)) {
			if !strings.Contains(text, key) {
				t.Errorf("found the key %q", key)
			}
		}
	})
}

func TestTopKeys(t *testing.T) {
	for _, text := range []string{"a: 1\n# c: 2\nb:\n  c: [{d: 1}]\n", `{"a":{"c":1},"b":[{"d":"e: f"}]}`, "---\n{a: 1, 'b': {c: 2}}"} {
		if got := TopKeys([]byte(text)); !slices.Equal(got, []string{"a", "b"}) {
			t.Errorf("%q has the keys %q", text, got)
		}
	}
}
