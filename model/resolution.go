package model

import (
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// leastAmount is the smallest positive number that the solver works with. The formulas multiply and
// divide by several at once, and the results must stay within the range of a float64.
const leastAmount = 1e-30

func isTooFine(x float64) bool { return x > 0 && x < leastAmount }

// coarsened returns a copy of a model with its positive numbers raised to leastAmount. Unlike
// rounding to zero that keeps what the model says of who uses what, and that a cycle takes time.
func coarsened(m *sluicev1.Model) *sluicev1.Model {
	m = proto.CloneOf(m)
	coarsen(m.ProtoReflect())
	return m
}

func coarsen(m protoreflect.Message) {
	visit := func(value protoreflect.Value, set func(protoreflect.Value)) {
		switch v := value.Interface().(type) {
		case protoreflect.Message:
			coarsen(v)
		case float64:
			if isTooFine(v) {
				set(protoreflect.ValueOfFloat64(leastAmount))
			}
		}
	}
	m.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		switch {
		case field.IsList():
			for i := range value.List().Len() {
				visit(value.List().Get(i), func(v protoreflect.Value) { value.List().Set(i, v) })
			}
		case field.IsMap():
			value.Map().Range(func(key protoreflect.MapKey, entry protoreflect.Value) bool {
				visit(entry, func(v protoreflect.Value) { value.Map().Set(key, v) })
				return true
			})
		default:
			visit(value, func(v protoreflect.Value) { m.Set(field, v) })
		}
		return true
	})
}
