package schemafile

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// parseScalar reads text as the schema's type, whatever YAML would take it for.
// Its errors complete a sentence that starts with the text.
func parseScalar(field protoreflect.FieldDescriptor, text string, timed bool) (protoreflect.Value, error) {
	if field.Kind() == protoreflect.StringKind {
		return protoreflect.ValueOfString(text), nil
	}
	text = strings.TrimSpace(text)
	switch field.Kind() {
	case protoreflect.BoolKind:
		switch strings.ToLower(text) {
		case "true", "yes", "on":
			return protoreflect.ValueOfBool(true), nil
		case "false", "no", "off":
			return protoreflect.ValueOfBool(false), nil
		}
		return protoreflect.Value{}, errors.New("is neither true nor false")
	case protoreflect.BytesKind:
		b, err := base64.StdEncoding.DecodeString(text)
		if err != nil {
			return protoreflect.Value{}, errors.New("is not base64")
		}
		return protoreflect.ValueOfBytes(b), nil
	case protoreflect.DoubleKind:
		read := parseNumber
		if timed {
			read = parseTime
		}
		x, err := read(text)
		return protoreflect.ValueOfFloat64(x), err
	case protoreflect.FloatKind:
		x, err := parseNumber(text)
		if math.IsInf(float64(float32(x)), 0) {
			err = errNotFinite
		}
		return protoreflect.ValueOfFloat32(float32(x)), err
	case protoreflect.Uint32Kind, protoreflect.Fixed32Kind:
		n, err := parseWhole(text, strconv.ParseUint, 32)
		return protoreflect.ValueOfUint32(uint32(n)), err
	case protoreflect.Uint64Kind, protoreflect.Fixed64Kind:
		n, err := parseWhole(text, strconv.ParseUint, 64)
		return protoreflect.ValueOfUint64(n), err
	case protoreflect.Int32Kind, protoreflect.Sint32Kind, protoreflect.Sfixed32Kind:
		n, err := parseWhole(text, strconv.ParseInt, 32)
		return protoreflect.ValueOfInt32(int32(n)), err
	default:
		n, err := parseWhole(text, strconv.ParseInt, 64)
		return protoreflect.ValueOfInt64(n), err
	}
}

var errNotFinite = errors.New("is not a finite number")

func parseNumber(text string) (float64, error) {
	x, err := strconv.ParseFloat(text, 64)
	switch {
	case err == nil && !math.IsInf(x, 0) && !math.IsNaN(x):
		return x + 0, nil // adding 0 turns -0 into 0
	case err == nil, errors.Is(err, strconv.ErrRange), isYAMLNonFinite(text):
		return 0, errNotFinite
	case strings.Contains(text, ","):
		return 0, errors.New("is not a number; use a decimal point and no commas")
	case numberWithUnit.MatchString(text):
		return 0, errors.New("has a unit, but this is not a time; write a plain number")
	}
	return 0, errors.New("is not a number")
}

func isYAMLNonFinite(text string) bool {
	text = strings.TrimLeft(text, "+-")
	return strings.EqualFold(text, ".inf") || strings.EqualFold(text, ".nan")
}

func parseWhole[T int64 | uint64](text string, parse func(string, int, int) (T, error), bits int) (T, error) {
	if n, err := parse(text, 10, bits); err == nil {
		return n, nil
	}
	x, err := parseNumber(text) // 4.0 and 1e3 are whole too
	if err != nil {
		return 0, err
	}
	n, err := parse(strconv.FormatFloat(x, 'f', -1, 64), 10, bits)
	switch {
	case err == nil:
		return n, nil
	case x != math.Trunc(x):
		return 0, errors.New("is not a whole number")
	case x < 0 && !errors.Is(err, strconv.ErrRange):
		return 0, errors.New("is negative; use 0 or more")
	}
	return 0, errors.New("is too large")
}

var numberWithUnit = regexp.MustCompile(`^([-+]?(?:\d[\d_]*\.?\d*|\.\d+))(?:[eE]([-+]?\d{1,4}))?[\s\p{Zs}]*(\pL+)$`)

// unit is factor x 10^exponent seconds. The exponent is applied to the text,
// so that 0.07ms is the very same number as 0.00007.
type unit struct {
	factor   float64
	exponent int
}

var units = func() map[string]unit {
	byName := map[string]unit{}
	for names, u := range map[string]unit{
		"ns nanosecond nanoseconds":              {1, -9},
		"us µs μs usec microsecond microseconds": {1, -6}, // the micro sign and the Greek letter
		"ms msec millisecond milliseconds":       {1, -3},
		"s sec secs second seconds":              {1, 0},
		"m min mins minute minutes":              {6, 1},
		"h hr hrs hour hours":                    {36, 2},
		"d day days":                             {864, 2},
	} {
		for name := range strings.FieldsSeq(names) {
			byName[name] = u
		}
	}
	return byName
}()

func parseTime(text string) (float64, error) {
	seconds, err := parseNumber(text)
	if err == nil || errors.Is(err, errNotFinite) {
		return seconds, err
	}
	if parts := numberWithUnit.FindStringSubmatch(text); parts != nil {
		if u, ok := units[strings.ToLower(parts[3])]; ok {
			exponent, _ := strconv.Atoi(parts[2]) // 0 if absent
			x, err := parseNumber(fmt.Sprintf("%se%d", parts[1], exponent+u.exponent))
			if math.IsInf(x*u.factor, 0) {
				return 0, errNotFinite
			}
			return x * u.factor, err
		}
	}
	if compound, err := time.ParseDuration(text); err == nil {
		return compound.Seconds(), nil
	}
	return 0, errors.New("is not a time; write seconds, or a number and a unit such as 250us, 150ms, 1.5s, 2m or 720h")
}

// parseWellKnown reads a Timestamp or a Duration.
func parseWellKnown(name protoreflect.FullName, text string) (proto.Message, error) {
	if name == timestampName {
		t, err := time.Parse(time.RFC3339Nano, text)
		if err != nil {
			return nil, errors.New("is not a moment such as 2006-01-02T15:04:05Z")
		}
		return timestamppb.New(t), nil
	}
	seconds, err := parseTime(strings.TrimSpace(text))
	if math.Abs(seconds) > math.MaxInt64/1e9-1 {
		err = errors.New("is too long")
	}
	return durationpb.New(time.Duration(math.Round(seconds * 1e9))), err
}
