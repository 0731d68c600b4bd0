package editspec_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/format/editspec"
)

func TestParse(t *testing.T) {
	for line, want := range map[string]string{
		"servers fra/cpu=32": "fra|cpu|32|0", "servers eu/fra/cpu=+4": "eu/fra|cpu|4|1", "servers wan=x2": "wan||2|2",
		`speed fra/"a/b"=-0.5`: "fra|a/b|-0.5|1", `speed "eu/fra"=2`: "eu/fra||2|0", `speed a"b/c=d=2`: `a"b|c=d|2|0`,
		"scale GET /a=b=1.5": "GET /a=b||1.5|0", "scale web=x2": "web||2|2", "latency eu/*=80ms": "eu|*|0.08|0",
		"scale web": "error", "scale =2": "error", "scale web=NaN": "error", "scale web=2ms": "error",
		"scale web=+10": "error", "scale web=-1": "error", "scale-origin a=+10": "error",
		"latency eu=1": "error", "latency a/b=x2s": "error", "copy a": "error", "resize a=1": "error",
	} {
		kind, text, _ := strings.Cut(line, " ")
		edit, err := editspec.Parse(kind, text)
		got, set := "error", edit.GetSet()
		if err == nil {
			got = fmt.Sprintf("%s|%s|%v|%d", set.GetParameter().GetTarget(), set.GetParameter().GetPart(), set.GetValue(), set.GetArithmetic())
		}
		if got != want {
			t.Errorf("%s: got %s (%v), want %s", line, got, err, want)
		}
	}
}

func TestParseSweep(t *testing.T) {
	for text, want := range map[string][]float64{
		"scale:web=0.1..0.3:0.1": {0.1, 0.2, 0.3}, "servers:a:b/cpu=2..5:1": {2, 3, 4, 5}, "latency:a/b=1ms,2s": {0.001, 2},
		"servers:a=+1,+2": nil, "servers:a=-1..+1": nil,
		"scale:web=2..1:1": nil, "scale:web=1..2:0": nil, "scale:web=0..1e300:1e-300": nil, "down:a=1..2": nil, "scale:web=": nil, "web=1..2": nil,
	} {
		if got, err := editspec.ParseSweep(text); !slices.Equal(got.GetValues(), want) || (err == nil) != (want != nil) {
			t.Errorf("%s: got %v, %v; want %v", text, got, err, want)
		}
	}
	if got, err := editspec.ParseSweep("latency:a/b=1s..2s"); err != nil || got.GetRange().GetFrom() != 1 || got.GetRange().GetTo() != 2 {
		t.Errorf("got %v, %v; want a range", got, err)
	}
}
