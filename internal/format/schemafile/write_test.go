package schemafile

import (
	"encoding/json"
	"math"
	"strconv"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"
	"pgregory.net/rapid"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestJSON(t *testing.T) {
	for want, m := range map[string]proto.Message{
		"{\n  \"name\": \"é\\u001b\\u009b\\\"\",\n  \"demands\": {\n    \"*\": {\n      \"a\": 1e-07,\n      \"b\": null\n    },\n    \"z\": {}\n  }\n}": &sluicev1.Task{
			Name:    "é\x1b\u009b\"",
			Demands: map[string]*sluicev1.Demands{"z": nil, "*": {Seconds: map[string]float64{"b": math.Inf(1), "a": 1e-7}}},
		},
		`"2020-01-02T03:04:05.5Z"`: timestamppb.New(time.Date(2020, 1, 2, 3, 4, 5, 5e8, time.UTC)),
		`1.5`:                      durationpb.New(1500 * time.Millisecond),
	} {
		if got, err := JSON(m); err != nil || string(got) != want+"\n" {
			t.Errorf("got %s, %v; want %s", got, err, want)
		}
	}
}

func TestJSONValues(t *testing.T) {
	for _, c := range []struct {
		message    proto.Message
		name, want string
	}{
		{&sluicev1.Plan{Optimality: sluicev1.Optimality_OPTIMALITY_BEST_FOUND}, "optimality", `"best_found"`},
		{&sluicev1.Plan{StopReason: sluicev1.StopReason_STOP_REASON_CONVERGED}, "stop_reason", `"converged"`},
		{&sluicev1.Plan{}, "routing", "[]"},
		{&sluicev1.Plan{}, "delay", "0"},
		{&sluicev1.Resource{}, "name", `""`},
		{&sluicev1.Resource{Kind: sluicev1.ResourceKind_RESOURCE_KIND_FCFS}, "kind", `"fcfs"`},
		{&sluicev1.Resource{Servers: proto.Uint32(0)}, "servers", "0"},
		{&sluicev1.Resource{}, "servers", ""},
		{&sluicev1.Plan{}, "local_delay", ""},
		{&sluicev1.ClassReport{Completions: math.MaxUint64}, "completions", "18446744073709551615"},
	} {
		data, err := JSON(c.message)
		if err != nil {
			t.Fatal(err)
		}
		var fields map[string]json.RawMessage
		if err := json.Unmarshal(data, &fields); err != nil || string(fields[c.name]) != c.want {
			t.Errorf("%s is %s, %v; want %s", c.name, fields[c.name], err, c.want)
		}
	}
}

func TestYAMLIsCompact(t *testing.T) {
	got, err := YAML(&sluicev1.Site{Name: "01", Zone: "no", Resources: []*sluicev1.Resource{{Name: "cpu", Servers: proto.Uint32(2)}}})
	if want := "name: \"01\"\nzone: \"no\"\nresources:\n  - {name: cpu, servers: 2}\n"; err != nil || string(got) != want {
		t.Errorf("got %s, %v", got, err)
	}
	if _, err := YAML(&sluicev1.Route{Cost: math.NaN()}); err == nil {
		t.Error("wrote a NaN, which cannot be read back")
	}
}

func TestRoundTrip(t *testing.T) {
	schemas := []proto.Message{&sluicev1.Model{}, &sluicev1.Plan{}, &sluicev1.Table{}, &sluicev1.ReportRequest{}}
	messages := rapid.Custom(func(t *rapid.T) protoreflect.Message {
		m := rapid.SampledFrom(schemas).Draw(t, "schema").ProtoReflect().New()
		fill(t, m)
		return m
	})
	for seed := range 300 {
		want := messages.Example(seed)
		for form, write := range map[string]func(proto.Message) ([]byte, error){"yaml": YAML, "json": JSON, "protojson": protojson.Marshal} {
			data, err := write(want.Interface())
			if err != nil {
				t.Fatal(err)
			}
			got := want.New().Interface()
			if err := Decode(form, data, got, nil); err != nil || !proto.Equal(got, want.Interface()) {
				t.Fatalf("%s\nreads back as %v, %v", data, got, err)
			}
		}
	}
}

var anyText = rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"*", "<<", "null", "~", "01", "no", "seconds", "a: b", " a ", "\ufffd", "\u0085\u2028"}))

func fill(t *rapid.T, m protoreflect.Message) {
	if name := m.Descriptor().FullName(); name == timestampName || name == durationName {
		m.Set(m.Descriptor().Fields().ByName("seconds"), protoreflect.ValueOfInt64(rapid.Int64Range(0, 1e6).Draw(t, "seconds")))
		return
	}
	for i := range m.Descriptor().Fields().Len() {
		field := m.Descriptor().Fields().Get(i)
		for range rapid.IntRange(0, 2).Draw(t, "count") {
			switch {
			case field.IsMap():
				into := m.Mutable(field).Map()
				into.Set(draw(t, field.MapKey(), protoreflect.Value{}).MapKey(), draw(t, field.MapValue(), into.NewValue()))
			case field.IsList():
				into := m.Mutable(field).List()
				into.Append(draw(t, field, into.NewElement()))
			default:
				m.Set(field, draw(t, field, m.NewField(field)))
			}
		}
	}
}

func draw(t *rapid.T, field protoreflect.FieldDescriptor, zero protoreflect.Value) protoreflect.Value {
	switch field.Kind() {
	case protoreflect.MessageKind:
		fill(t, zero.Message())
	case protoreflect.StringKind:
		return protoreflect.ValueOfString(anyText.Draw(t, "text"))
	case protoreflect.DoubleKind:
		return protoreflect.ValueOfFloat64(rapid.Float64().Draw(t, "double") + 0)
	case protoreflect.Uint32Kind:
		return protoreflect.ValueOfUint32(rapid.Uint32().Draw(t, "uint32"))
	case protoreflect.Uint64Kind:
		return protoreflect.ValueOfUint64(rapid.Uint64().Draw(t, "uint64"))
	case protoreflect.BoolKind:
		return protoreflect.ValueOfBool(rapid.Bool().Draw(t, "bool"))
	case protoreflect.EnumKind:
		values := field.Enum().Values()
		return protoreflect.ValueOfEnum(values.Get(rapid.IntRange(0, values.Len()-1).Draw(t, "enum")).Number())
	}
	return zero
}

func BenchmarkJSON(b *testing.B) {
	plan := new(sluicev1.Plan)
	for range 1000 {
		row := &sluicev1.Row{Weights: map[string]float64{}}
		for i := range 100 {
			row.Weights["s"+strconv.Itoa(i)] = 1 / float64(i+3)
		}
		plan.Routing = append(plan.Routing, row)
	}
	for name, write := range map[string]func(proto.Message) ([]byte, error){"ours": JSON, "protojson": protojson.MarshalOptions{Indent: "  "}.Marshal} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := write(plan); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
