package sizing

import (
	"os"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// FuzzRead holds whatever is accepted to survive a trip through YAML.
func FuzzRead(f *testing.F) {
	example, err := os.ReadFile("../examples/sizing.yaml")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(example)
	f.Add([]byte("population: 0\nservers: [{name: a, mtbf: 1}, {name: a}]\nmin_response: {server: b}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		problem, again := new(sluicev1.SizingProblem), new(sluicev1.SizingProblem)
		if schemafile.Decode("p", data, problem, checkOf(problem)) != nil {
			return
		}
		written, err := schemafile.YAML(problem)
		if err != nil {
			t.Fatal(err)
		}
		if err := schemafile.Decode("p", written, again, checkOf(again)); err != nil || !proto.Equal(problem, again) {
			t.Fatalf("%s\nreads back as %v, %v", written, again, err)
		}
	})
}
