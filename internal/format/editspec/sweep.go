package editspec

import (
	"errors"
	"fmt"
	"strings"

	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// ParseSweep reads KIND:TARGET=VALUES, where the values are FROM..TO, FROM..TO:STEP or a list with commas.
// A range with no step stays a range, since only the fleet says whether its parameter is a count.
func ParseSweep(text string) (*sluicev1.SweepRequest, error) {
	name, rest, _ := strings.Cut(text, ":")
	kind, err := kindNamed(name)
	if err != nil || kind.parameter == sluicev1.ParameterKind_PARAMETER_KIND_UNSPECIFIED {
		return nil, errors.New("want KIND:TARGET=FROM..TO with a kind of edit that sets a number, such as scale:search=0.5..2")
	}
	parameter, list, err := kind.split(rest)
	if err != nil {
		return nil, err
	}
	request := &sluicev1.SweepRequest{Parameter: parameter}
	from, rest, isRange := strings.Cut(list, "..")
	if !isRange {
		request.Values, err = kind.numbers(strings.Split(list, ","))
		return request, err
	}
	ends, err := kind.numbers(append([]string{from}, strings.SplitN(rest, ":", 2)...))
	switch {
	case err != nil:
		return nil, err
	case len(ends) == 2:
		request.Range = &sluicev1.SweepRange{From: ends[0], To: ends[1]}
	default:
		request.Values, err = whatif.Steps(ends[0], ends[1], ends[2])
	}
	return request, err
}

func (k Kind) numbers(texts []string) (values []float64, err error) {
	values = make([]float64, len(texts))
	for i, text := range texts {
		if isSigned(text) {
			return nil, fmt.Errorf("%q has a sign, but a sweep sets its values and cannot add them", text)
		}
		if values[i], err = k.number(text); err != nil {
			return nil, err
		}
	}
	return values, nil
}
