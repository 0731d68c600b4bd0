package schemafile

import (
	"encoding/base64"
	"fmt"
	"math"
	"strconv"
	"time"
	"unicode"
	"unicode/utf16"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// JSON prints a message for scripts, indented and ending in a newline. Equal messages give equal bytes.
//
// Names are snake_case, every integer is a number, enums are short lower-case words, timestamps
// are RFC 3339 and durations seconds. Zero scalars and empty lists are present; unset optional
// and message fields are absent. JSON has no infinity or NaN, so those are null.
func JSON(m proto.Message) ([]byte, error) {
	var w jsonWriter
	w.message(m.ProtoReflect())
	if w.err != nil {
		return nil, w.err
	}
	return append(w.out, '\n'), nil
}

type jsonWriter struct {
	out   []byte
	depth int
	empty bool // nothing is written yet between the innermost brackets
	err   error
}

func (w *jsonWriter) open(bracket byte) {
	w.out = append(w.out, bracket)
	w.depth++
	w.empty = true
}

func (w *jsonWriter) close(bracket byte) {
	w.depth--
	if !w.empty {
		w.newline()
	}
	w.out = append(w.out, bracket)
	w.empty = false
}

func (w *jsonWriter) newline() {
	w.out = append(w.out, '\n')
	for range w.depth {
		w.out = append(w.out, "  "...)
	}
}

func (w *jsonWriter) item() {
	if !w.empty {
		w.out = append(w.out, ',')
	}
	w.empty = false
	w.newline()
}

func (w *jsonWriter) key(name string) {
	w.item()
	w.text(name)
	w.out = append(w.out, ": "...)
}

func (w *jsonWriter) message(m protoreflect.Message) {
	schema := m.Descriptor()
	if field := inlinedField(schema); field != nil {
		w.field(field, m.Get(field))
		return
	}
	switch schema.FullName() {
	case timestampName:
		text, err := formatTimestamp(m)
		if err != nil {
			w.err = err
		}
		w.text(text)
	case durationName:
		w.out = appendFloat(w.out, durationSeconds(m), 64)
	default:
		w.open('{')
		for i := range schema.Fields().Len() {
			if field := schema.Fields().Get(i); !field.HasPresence() || m.Has(field) {
				w.key(string(field.Name()))
				w.field(field, m.Get(field))
			}
		}
		w.close('}')
	}
}

func (w *jsonWriter) field(field protoreflect.FieldDescriptor, v protoreflect.Value) {
	switch {
	case field.IsMap():
		w.open('{')
		for _, key := range sortedKeys(v.Map()) {
			w.key(key.String())
			w.value(field.MapValue(), v.Map().Get(key))
		}
		w.close('}')
	case field.IsList():
		w.open('[')
		for i := range v.List().Len() {
			w.item()
			w.value(field, v.List().Get(i))
		}
		w.close(']')
	default:
		w.value(field, v)
	}
}

func (w *jsonWriter) value(field protoreflect.FieldDescriptor, v protoreflect.Value) {
	switch field.Kind() {
	case protoreflect.MessageKind, protoreflect.GroupKind:
		w.message(v.Message())
	case protoreflect.StringKind:
		w.text(v.String())
	case protoreflect.BytesKind:
		w.text(base64.StdEncoding.EncodeToString(v.Bytes()))
	case protoreflect.EnumKind:
		w.text(enumWord(field.Enum(), v.Enum()))
	case protoreflect.DoubleKind:
		w.out = appendFloat(w.out, v.Float(), 64)
	case protoreflect.FloatKind:
		w.out = appendFloat(w.out, v.Float(), 32)
	default:
		w.out = append(w.out, v.String()...)
	}
}

// text escapes all that is not printable, which is more than JSON demands, for the terminal's sake.
func (w *jsonWriter) text(s string) {
	w.out = append(w.out, '"')
	for _, c := range s {
		switch {
		case c == '"' || c == '\\':
			w.out = append(w.out, '\\', byte(c))
		case unicode.IsPrint(c):
			w.out = append(w.out, string(c)...)
		default:
			for _, half := range utf16.AppendRune(nil, c) {
				w.out = fmt.Appendf(w.out, `\u%04x`, half)
			}
		}
	}
	w.out = append(w.out, '"')
}

func appendFloat(b []byte, x float64, bits int) []byte {
	switch size := math.Abs(x); {
	case !(size <= math.MaxFloat64):
		return append(b, "null"...)
	case size == 0:
		return append(b, '0')
	case size < 1e-6 || size >= 1e21:
		return strconv.AppendFloat(b, x, 'e', -1, bits)
	}
	return strconv.AppendFloat(b, x, 'f', -1, bits)
}

func secondsAndNanos(m protoreflect.Message) (seconds, nanos int64) {
	fields := m.Descriptor().Fields()
	return m.Get(fields.ByName("seconds")).Int(), m.Get(fields.ByName("nanos")).Int()
}

func formatTimestamp(m protoreflect.Message) (string, error) {
	text, err := time.Unix(secondsAndNanos(m)).UTC().MarshalText()
	return string(text), err
}

func durationSeconds(m protoreflect.Message) float64 {
	seconds, nanos := secondsAndNanos(m)
	return float64(seconds) + float64(nanos)/1e9
}
