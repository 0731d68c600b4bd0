package plot_test

import (
	"bytes"
	"encoding/xml"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/render/plot"
)

type drawing struct {
	Texts   []string   `xml:"text"`
	Circles []struct{} `xml:"circle"`
	Scripts []struct{} `xml:"script"`
	Rects   []struct {
		Height string `xml:"height,attr"`
	} `xml:"rect"`
}

func parse(t *testing.T, svg *bytes.Buffer, err error) (d drawing) {
	t.Helper()
	if err == nil {
		err = xml.Unmarshal(svg.Bytes(), &d)
	}
	if err != nil || strings.Contains(svg.String(), "NaN") || strings.Contains(svg.String(), "Inf") {
		t.Fatalf("%v in\n%s", err, svg)
	}
	return d
}

func TestLinesKeepNamesAsTextAndLeaveGaps(t *testing.T) {
	const name = "</text><script/>\x1b\"&"
	var svg bytes.Buffer
	d := parse(t, &svg, plot.Lines(&svg, []float64{1, 2, 3}, plot.Chart{Title: name, Series: []plot.Series{{Name: name, Values: []float64{1, math.NaN(), 3}}}}))
	if len(d.Scripts) != 0 || len(d.Circles) != 2 || !slices.Contains(d.Texts, `</text><script/>\x1b"&`) {
		t.Errorf("got %+v", d)
	}
}

func TestAnyValuesCanBeDrawn(t *testing.T) {
	for _, values := range [][]float64{{}, {0}, {5, 5}, {-3, -1}, {1e-320}, {1e300, -1e300}, {math.Inf(1)}, {1e9, 1e9 + 1e-6}} {
		var svg bytes.Buffer
		d := parse(t, &svg, plot.Lines(&svg, values, plot.Chart{Series: []plot.Series{{Values: values}}}))
		if n := len(d.Texts); n < 8 || n > 24 {
			t.Errorf("%v: %d labels", values, n)
		}
	}
	if plot.Lines(new(bytes.Buffer), []float64{1}, plot.Chart{Series: []plot.Series{{}}}) == nil {
		t.Error("a short series was accepted")
	}
}

func TestBarsAreProportional(t *testing.T) {
	var svg bytes.Buffer
	d := parse(t, &svg, plot.Bars(&svg, []string{"<a>", "b"}, plot.Chart{Series: []plot.Series{{Values: []float64{5, 10}}}}))
	if len(d.Rects) != 3 || d.Rects[1].Height != "170.0" || d.Rects[2].Height != "340.0" {
		t.Errorf("got %+v", d.Rects)
	}
}

func TestCSVStartsNoFormula(t *testing.T) {
	var out strings.Builder
	err := plot.CSV(&out, []string{"=1+1", "a,\"b"}, [][]plot.Cell{
		{plot.Text(" @x"), plot.Number(-1.5)}, {plot.Text("\t=x\n"), plot.Number(math.NaN())}, {plot.Text("a;-2"), plot.Text("eu-1")},
	})
	if want := "'=1+1,\"a,\"\"b\"\n' @x,-1.5\n\\t=x\\n,\na;'-2,eu-1\n"; err != nil || out.String() != want {
		t.Errorf("got %q, %v; want %q", out.String(), err, want)
	}
}
