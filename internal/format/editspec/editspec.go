// Package editspec reads what-if edits from the short texts that the command line and the dashboard share,
// such as "fra/cpu=32" for the kind "servers".
//
// The last "=" starts the value, and the last "/" the second name. A name in double quotes
// may hold "/" in either position, with a quote inside it doubled.
package editspec

import (
	"encoding/csv"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Kind is one kind of edit.
type Kind struct {
	Name string `json:"name"`
	// Form shows the shape of its text.
	Form string `json:"form"`
	Help string `json:"help"`

	parameter sluicev1.ParameterKind
}

// Kinds lists every kind of edit that has a text.
var Kinds = []Kind{
	{Name: "down", Form: "PLACE", Help: "lose a site or zone; its arrivals must still be served"},
	{Name: "drain", Form: "PLACE", Help: "send no work to a site or zone; its background stays"},
	{Name: "copy", Form: "NEW=PLACE", Help: "add a site or zone like an existing one"},
	{"scale", "CLASS=FACTOR", `multiply the arrivals of a class, or of "*"`, sluicev1.ParameterKind_PARAMETER_KIND_SCALE},
	{"scale-origin", "PLACE=FACTOR", "multiply the arrivals at a site or zone", sluicev1.ParameterKind_PARAMETER_KIND_SCALE_ORIGIN},
	{"servers", "PLACE/RESOURCE=N", "set the servers of a resource, or of a link with LINK=N", sluicev1.ParameterKind_PARAMETER_KIND_SERVERS},
	{"speed", "PLACE/RESOURCE=X", "set the speed of a resource, or of a link with LINK=X", sluicev1.ParameterKind_PARAMETER_KIND_SPEED},
	{"threads", "PLACE/NAME=N", "set the size of a pool, or the threads of a layered task", sluicev1.ParameterKind_PARAMETER_KIND_THREADS},
	{"replicas", "PLACE=N", "set the replicas of a site", sluicev1.ParameterKind_PARAMETER_KIND_REPLICAS},
	{"background", "PLACE/NAME=X", "set the population or rate of background work", sluicev1.ParameterKind_PARAMETER_KIND_BACKGROUND},
	{"think-time", "CLASS=TIME", "set the think time of a class's clients", sluicev1.ParameterKind_PARAMETER_KIND_THINK_TIME},
	{"latency", "FROM/TO=TIME", "set the latency from one place to another", sluicev1.ParameterKind_PARAMETER_KIND_LATENCY},
	{"route-cost", "FROM/TO=X", "set the cost of a job sent from one place to another", sluicev1.ParameterKind_PARAMETER_KIND_ROUTE_COST},
	{"objective", "FIELD=X", "set open_weight, background_weight or cost_price", sluicev1.ParameterKind_PARAMETER_KIND_OBJECTIVE},
}

func kindNamed(name string) (Kind, error) {
	if i := slices.IndexFunc(Kinds, func(kind Kind) bool { return kind.Name == name }); i >= 0 {
		return Kinds[i], nil
	}
	return Kind{}, fmt.Errorf("unknown kind of edit %q", name)
}

// Parse reads one edit. A value sets a number; +4 and -4 add to it, and x2 multiplies it.
// A factor on arrivals takes no sign.
func Parse(kindName, text string) (*sluicev1.Edit, error) {
	kind, err := kindNamed(kindName)
	if err != nil {
		return nil, err
	}
	switch kind.Name {
	case "down":
		return &sluicev1.Edit{Change: &sluicev1.Edit_Down{Down: text}}, nil
	case "drain":
		return &sluicev1.Edit{Change: &sluicev1.Edit_Drain{Drain: text}}, nil
	case "copy":
		name, like, found := strings.Cut(text, "=")
		if !found {
			return nil, errors.New("want " + kind.Form)
		}
		return &sluicev1.Edit{Change: &sluicev1.Edit_Copy{Copy: &sluicev1.PlaceCopy{Name: name, Like: like}}}, nil
	}
	parameter, value, err := kind.split(text)
	if err != nil {
		return nil, err
	}
	setting := &sluicev1.Setting{Parameter: parameter}
	if factor, isFactor := strings.CutPrefix(value, "x"); isFactor {
		// A factor has no unit, whatever it multiplies.
		setting.Arithmetic, value, kind = sluicev1.Arithmetic_ARITHMETIC_MULTIPLY, factor, Kind{}
	} else if isSigned(value) {
		if strings.HasSuffix(kind.Form, "FACTOR") {
			return nil, fmt.Errorf("%q has a sign, but arrivals can only be multiplied: write 1.1 for 10%% more, or 0.9 for 10%% less", value)
		}
		setting.Arithmetic = sluicev1.Arithmetic_ARITHMETIC_ADD
	}
	setting.Value, err = kind.number(value)
	return &sluicev1.Edit{Change: &sluicev1.Edit_Set{Set: setting}}, err
}

func isSigned(value string) bool { return strings.IndexAny(value, "+-") == 0 }

// split separates the parameter from the text of its value.
func (k Kind) split(text string) (*sluicev1.Parameter, string, error) {
	at := strings.LastIndex(text, "=")
	if at <= 0 {
		return nil, "", errors.New("want " + k.Form)
	}
	parameter := &sluicev1.Parameter{Kind: k.parameter, Target: text[:at]}
	if strings.Contains(k.Form, "/") {
		reader := csv.NewReader(strings.NewReader(text[:at]))
		reader.Comma, reader.LazyQuotes = '/', true
		lines, err := reader.ReadAll()
		if err != nil || len(lines) != 1 || len(lines[0]) == 1 && strings.HasPrefix(k.Form, "FROM") {
			return nil, "", errors.New("want " + k.Form)
		}
		names := lines[0]
		if last := len(names) - 1; last > 0 {
			names, parameter.Part = names[:last], names[last]
		}
		parameter.Target = strings.Join(names, "/")
	}
	return parameter, text[at+1:], nil
}

func (k Kind) number(text string) (float64, error) {
	if x, err := strconv.ParseFloat(text, 64); err == nil && !math.IsNaN(x) && !math.IsInf(x, 0) {
		return x, nil
	}
	if !strings.HasSuffix(k.Form, "TIME") {
		return 0, fmt.Errorf("%q is not a finite number", text)
	}
	duration, err := time.ParseDuration(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a time such as 80ms", text)
	}
	return duration.Seconds(), nil
}
