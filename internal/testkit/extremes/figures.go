package extremes

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
)

// CheckFigures returns an error for the first number in an answer that is not finite, or is negative
// though its field is not among the signed ones.
func CheckFigures(answer proto.Message, signed ...string) error {
	for _, n := range numbersOf(answer.ProtoReflect(), "") {
		x, isFloat := n.value.Interface().(float64)
		mayBeNegative := slices.ContainsFunc(signed, func(field string) bool { return strings.Contains(n.path, "."+field) })
		if isFloat && (math.IsNaN(x) || math.IsInf(x, 0) || x < 0 && !mayBeNegative) {
			return fmt.Errorf("%s is %v", n.path[1:], x)
		}
	}
	return nil
}

// SignedInPlans names the fields of a plan that may be negative. A third central moment has a sign, and
// more load on one queue can hold closed jobs back from another, which makes a marginal delay negative.
var SignedInPlans = []string{"queue_third_moment", "marginal_delay"}

var moreSeeds = flag.Uint64("extreme-seeds", 0, "try this many seeds in each test of extreme values")

// Affordable returns an error for a model whose estimated work is more than a test can spare, or else
// the estimate's own. With -extreme-seeds a test can spare more.
func Affordable(work float64, err error) error {
	most := 1e8
	if *moreSeeds > 0 {
		most = 1e9
	}
	if err == nil && work > most {
		return errors.New("the model would take too long")
	}
	return err
}

// Fuzz runs a check on the seeds from 0 up to count, and under go test -fuzz on any.
func Fuzz(f *testing.F, count uint64, check func(t *testing.T, seed uint64)) {
	f.Helper()
	for seed := range max(count, *moreSeeds) {
		f.Add(seed)
	}
	f.Fuzz(check)
}

// IsRefusal reports whether an error says that a method that was asked for cannot solve a model.
func IsRefusal(err error) bool {
	text := err.Error()
	return strings.Contains(text, " method") && !strings.Contains(text, "precision") && !strings.Contains(text, "internal error")
}
