package tablestore

import (
	"bytes"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// fill sets every field. It refuses the kinds that encoding/json and protojson write differently.
func fill(t *testing.T, m protoreflect.Message) {
	t.Helper()
	value := func(field protoreflect.FieldDescriptor, blank protoreflect.Value) protoreflect.Value {
		if field.Kind() == protoreflect.MessageKind {
			fill(t, blank.Message())
			return blank
		}
		sample, alike := map[protoreflect.Kind]protoreflect.Value{
			protoreflect.StringKind: protoreflect.ValueOfString("<é\n\""), protoreflect.DoubleKind: protoreflect.ValueOfFloat64(1e-7 / 3),
			protoreflect.Uint32Kind: protoreflect.ValueOfUint32(7), protoreflect.BoolKind: protoreflect.ValueOfBool(true),
		}[field.Kind()]
		if !alike {
			t.Fatalf("%s is a %s, which needs protojson", field.FullName(), field.Kind())
		}
		return sample
	}
	for i, fields := 0, m.Descriptor().Fields(); i < fields.Len(); i++ {
		if field := fields.Get(i); field.IsMap() {
			entries := m.Mutable(field).Map()
			entries.Set(value(field.MapKey(), protoreflect.Value{}).MapKey(), value(field.MapValue(), entries.NewValue()))
		} else {
			m.Set(field, value(field, m.NewField(field)))
		}
	}
}

func TestRowsAreProtobufJSON(t *testing.T) {
	row, read := &sluicev1.Row{}, &sluicev1.Row{}
	fill(t, row.ProtoReflect())
	text, err := encodeRow(row)
	if err != nil {
		t.Fatal(err)
	}
	if err := protojson.Unmarshal(text, read); err != nil || !proto.Equal(read, row) || !bytes.Contains(text, []byte(`"marginal_delay"`)) {
		t.Errorf("%s reads as %v, %v", text, read, err)
	}
}
