package editspec_test

import (
	"math"
	"testing"

	"github.com/sluice-lb/sluice/internal/format/editspec"
)

// FuzzParse holds any text to give an error, an edit, or a sweep of a bounded number of finite values.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{"fra", "search=1.3", "fra/cpu=+4", "background:site2/c2=0..20", "scale:search=0..1e308:1e-308", "scale:search=1,NaN", "=/:.."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, kind := range editspec.Kinds {
			if edit, err := editspec.Parse(kind.Name, text); err == nil && edit.GetChange() == nil {
				t.Errorf("%s gives an empty edit", kind.Name)
			}
		}
		request, err := editspec.ParseSweep(text)
		if err != nil {
			return
		}
		values := request.GetValues()
		if span := request.GetRange(); span != nil {
			values = []float64{span.GetFrom(), span.GetTo()}
		}
		if len(values) == 0 || len(values) > max(1001, len(text)) {
			t.Errorf("%d values", len(values))
		}
		for _, value := range values {
			if math.IsNaN(value) || math.IsInf(value, 0) {
				t.Errorf("the values are %v", values)
			}
		}
	})
}
