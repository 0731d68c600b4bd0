package schemafile

import (
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// decoder fills a message from nodes, and carries on past mistakes.
type decoder struct {
	*document
	mistakes Mistakes
	fatal    *Mistake // a limit was passed

	values, depth int
	skipped       map[*yaml.Node]bool
	lines         map[string]int // by wanted path; nil unless locating
}

func newDecoder(doc *document) *decoder {
	return &decoder{
		document: doc,
		mistakes: Mistakes{unreadPaths: map[string]bool{}, unreadInside: map[string]bool{}, unreadWords: map[string]bool{}},
		skipped:  map[*yaml.Node]bool{},
	}
}

func (d *decoder) note(line int, at *Path, message string) {
	if !d.mistakes.full() {
		d.mistakes.list = append(d.mistakes.list, Mistake{Line: line, Path: at.String(), Message: message})
	}
}

// reject notes that the value at a path could not be read, which silences checks on it.
func (d *decoder) reject(n *yaml.Node, at *Path, message string) {
	if len(d.mistakes.list) < maxMistakes {
		d.mistakes.unreadPaths[at.String()] = true
		if at != Root() {
			d.mistakes.unreadInside[at.parent.String()] = true
		}
	}
	d.note(n.Line, at, message)
}

// skip notes a mistake that leaves a node unread.
func (d *decoder) skip(line int, at *Path, n *yaml.Node, message string) {
	d.note(line, at, message)
	d.rememberWords(n)
}

// rememberWords keeps references to names that an unread node may declare from counting as mistakes.
func (d *decoder) rememberWords(n *yaml.Node) {
	if d.skipped[n] || len(d.mistakes.list) >= maxMistakes {
		return
	}
	if len(n.Content) == 0 {
		d.mistakes.unreadWords[n.Value] = true
		return
	}
	d.skipped[n] = true
	for _, child := range n.Content {
		d.rememberWords(child)
	}
}

func (d *decoder) expect(n *yaml.Node, kind yaml.Kind, at *Path, what string) bool {
	if n.Kind == kind && !isNull(n) {
		return true
	}
	d.reject(n, at, "expected "+what+", found "+describe(n))
	d.rememberWords(n)
	return false
}

func (d *decoder) message(n *yaml.Node, m protoreflect.Message, at *Path) {
	schema := m.Descriptor()
	if name := schema.FullName(); name == timestampName || name == durationName {
		d.wellKnown(n, m, at)
		return
	}
	if field := inlinedField(schema); field != nil {
		d.mapField(unwrap(n, field), m, field, at)
		return
	}
	if !d.expect(n, yaml.MappingNode, at, "a mapping of fields") {
		return
	}
	d.depth++
	defer func() { d.depth-- }()

	given := make([]protoreflect.FieldNumber, 0, 16)
	var unknown []entry
	for _, e := range d.entries(n, at) {
		switch field := findField(schema, e.key.Value); {
		case field == nil && at == Root() && strings.HasPrefix(e.key.Value, "x-"): // a place for anchors
		case field == nil:
			unknown = append(unknown, e)
		case slices.Contains(given, field.Number()):
			d.skip(e.key.Line, at, e.value, "duplicate key "+Quote(e.key.Value)+", another spelling of "+Quote(string(field.Name()))+"; keep one")
		default:
			given = append(given, field.Number())
			d.field(e, m, field, at)
		}
	}
	for _, e := range unknown {
		d.unknownField(e, m, at)
	}
}

func findField(schema protoreflect.MessageDescriptor, name string) protoreflect.FieldDescriptor {
	if field := schema.Fields().ByName(protoreflect.Name(name)); field != nil {
		return field
	}
	return schema.Fields().ByJSONName(name)
}

// unwrap removes the level of an inlined map, if the file spells it out.
func unwrap(n *yaml.Node, field protoreflect.FieldDescriptor) *yaml.Node {
	if n.Kind == yaml.MappingNode && len(n.Content) == 2 &&
		n.Content[0].Value == string(field.Name()) && n.Content[1].Kind == yaml.MappingNode {
		return n.Content[1]
	}
	return n
}

// unknownField reads the value as the field that was probably meant, to find the mistakes inside it.
func (d *decoder) unknownField(e entry, m protoreflect.Message, at *Path) {
	if d.mistakes.full() {
		return
	}
	fields := m.Descriptor().Fields()
	names := make([]string, fields.Len())
	for i := range names {
		names[i] = string(fields.Get(i).Name())
	}
	closest, advice := d.mistakes.suggest(e.key.Value, slices.Values(names))
	if isNull(e.value) && strings.Contains(e.key.Value, ":") {
		advice = "; put a space after the colon"
	}
	message := "unknown field " + Quote(e.key.Value) + advice
	field := fields.ByName(protoreflect.Name(closest))
	if field == nil || m.Has(field) {
		d.skip(e.key.Line, at, e.value, message)
		return
	}
	d.note(e.key.Line, at, message)
	d.field(e, m, field, at)
}

func (d *decoder) field(e entry, m protoreflect.Message, field protoreflect.FieldDescriptor, parent *Path) {
	at := parent.Field(string(field.Name()))
	d.mark(at, e.key)
	if isNull(e.value) {
		return
	}
	if oneof := field.ContainingOneof(); oneof != nil && !oneof.IsSynthetic() && m.WhichOneof(oneof) != nil {
		d.skip(e.key.Line, at, e.value, "cannot be given with "+Quote(string(m.WhichOneof(oneof).Name()))+"; keep one")
		return
	}
	switch {
	case field.IsMap():
		d.mapField(e.value, m, field, at)
	case field.IsList():
		d.list(e.value, m.Mutable(field).List(), field, at)
	case field.Message() != nil:
		d.message(e.value, m.Mutable(field).Message(), at)
	default:
		m.Set(field, d.scalar(e.value, field, at))
	}
}

func (d *decoder) list(n *yaml.Node, list protoreflect.List, field protoreflect.FieldDescriptor, parent *Path) {
	if !d.expect(n, yaml.SequenceNode, parent, "a list") {
		return
	}
	i := -1
	for item := range d.items(n) {
		i++
		at := parent.Index(i)
		d.mark(at, item)
		switch item = d.resolve(item); {
		case item == nil:
			return
		case field.Message() != nil:
			d.message(item, list.AppendMutable().Message(), at)
		default:
			list.Append(d.scalar(item, field, at))
		}
	}
}

func (d *decoder) mapField(n *yaml.Node, m protoreflect.Message, field protoreflect.FieldDescriptor, parent *Path) {
	if !d.expect(n, yaml.MappingNode, parent, "a mapping from names to values") {
		return
	}
	into := m.Mutable(field).Map()
	wantsMap := field.MapValue().Message() != nil && inlinedField(field.MapValue().Message()) != nil
	for _, e := range d.entries(n, parent) {
		at := parent.Key(e.key.Value)
		d.mark(at, e.key)
		switch key, err := parseScalar(field.MapKey(), e.key.Value, false); {
		case err != nil:
			d.reject(e.key, at, "the key "+err.Error())
		case wantsMap && e.value.Kind == yaml.ScalarNode && !isNull(e.value):
			d.reject(e.value, at, "expected a mapping, found "+describe(e.value)+`; a level is missing, as in {"*": {cpu: 5ms}}`)
			d.rememberWords(e.key)
			into.Mutable(key.MapKey())
		case field.MapValue().Message() != nil:
			d.message(e.value, into.Mutable(key.MapKey()).Message(), at)
		default:
			into.Set(key.MapKey(), d.scalar(e.value, field, at))
		}
	}
}

// scalar reads one value of a field. After a mistake it returns a harmless stand-in.
func (d *decoder) scalar(n *yaml.Node, field protoreflect.FieldDescriptor, at *Path) protoreflect.Value {
	schema := element(field)
	if d.expect(n, yaml.ScalarNode, at, "a single value") {
		if schema.Enum() != nil {
			return protoreflect.ValueOfEnum(d.enum(n, schema.Enum(), at))
		}
		value, err := parseScalar(schema, n.Value, schema.Kind() == protoreflect.DoubleKind && isTime(field))
		if err == nil {
			return value
		}
		d.reject(n, at, Quote(n.Value)+" "+err.Error())
	}
	switch schema.Kind() {
	case protoreflect.EnumKind:
		return protoreflect.ValueOfEnum(0)
	case protoreflect.BoolKind:
		return protoreflect.ValueOfBool(false)
	case protoreflect.StringKind:
		return protoreflect.ValueOfString("")
	case protoreflect.BytesKind:
		return protoreflect.ValueOfBytes(nil)
	}
	one, _ := parseScalar(schema, "1", false) // fits every kind of number
	return one
}

func (d *decoder) enum(n *yaml.Node, enum protoreflect.EnumDescriptor, at *Path) protoreflect.EnumNumber {
	typed := fold(n.Value)
	words := make([]string, 0, 8)
	for i := range enum.Values().Len() {
		value := enum.Values().Get(i)
		word := enumWord(enum, value.Number())
		if typed == fold(word) || typed == fold(string(value.Name())) || n.Value == strconv.Itoa(int(value.Number())) {
			return value.Number()
		}
		if word != "unspecified" {
			words = append(words, word)
		}
	}
	_, advice := d.mistakes.suggest(n.Value, slices.Values(words))
	d.reject(n, at, "unknown value "+Quote(n.Value)+advice)
	return 0
}

func (d *decoder) wellKnown(n *yaml.Node, m protoreflect.Message, at *Path) {
	if !d.expect(n, yaml.ScalarNode, at, "a time") {
		return
	}
	value, err := parseWellKnown(m.Descriptor().FullName(), n.Value)
	if err != nil {
		d.reject(n, at, Quote(n.Value)+" "+err.Error())
		return
	}
	proto.Merge(m.Interface(), value)
}
