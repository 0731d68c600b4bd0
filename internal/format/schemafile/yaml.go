package schemafile

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// YAML prints a message as a person would write it: without unset fields, and with each
// innermost list or mapping on one line. [Decode] reads it back equal, so a number that is
// not finite is an error.
func YAML(m proto.Message) ([]byte, error) {
	var b yamlBuilder
	root := b.message(m.ProtoReflect())
	if b.err != nil {
		return nil, b.err
	}
	root.Style = 0
	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := errors.Join(encoder.Encode(root), encoder.Close()); err != nil {
		return nil, err
	}
	return out.Bytes(), nil
}

type yamlBuilder struct{ err error }

func (b *yamlBuilder) message(m protoreflect.Message) *yaml.Node {
	schema := m.Descriptor()
	if field := inlinedField(schema); field != nil {
		return b.field(field, m.Get(field))
	}
	switch schema.FullName() {
	case timestampName:
		text, err := formatTimestamp(m)
		if err != nil {
			b.err = err
		}
		return textNode(text)
	case durationName:
		return plainNode(string(appendFloat(nil, durationSeconds(m), 64)))
	}
	var pairs []*yaml.Node
	for i := range schema.Fields().Len() {
		if field := schema.Fields().Get(i); m.Has(field) {
			pairs = append(pairs, plainNode(string(field.Name())), b.field(field, m.Get(field)))
		}
	}
	return collectionNode(yaml.MappingNode, pairs)
}

func (b *yamlBuilder) field(field protoreflect.FieldDescriptor, v protoreflect.Value) *yaml.Node {
	var content []*yaml.Node
	switch {
	case field.IsMap():
		for _, key := range sortedKeys(v.Map()) {
			content = append(content, textNode(key.String()), b.value(field.MapValue(), v.Map().Get(key)))
		}
		return collectionNode(yaml.MappingNode, content)
	case field.IsList():
		for i := range v.List().Len() {
			content = append(content, b.value(field, v.List().Get(i)))
		}
		return collectionNode(yaml.SequenceNode, content)
	}
	return b.value(field, v)
}

func (b *yamlBuilder) value(field protoreflect.FieldDescriptor, v protoreflect.Value) *yaml.Node {
	switch field.Kind() {
	case protoreflect.MessageKind, protoreflect.GroupKind:
		return b.message(v.Message())
	case protoreflect.StringKind:
		return textNode(v.String())
	case protoreflect.BytesKind:
		return textNode(base64.StdEncoding.EncodeToString(v.Bytes()))
	case protoreflect.EnumKind:
		return plainNode(enumWord(field.Enum(), v.Enum()))
	case protoreflect.DoubleKind, protoreflect.FloatKind:
		text := string(appendFloat(nil, v.Float(), 64))
		if text == "null" {
			b.err = fmt.Errorf("%s: %v %w", field.FullName(), v.Float(), errNotFinite)
		}
		return plainNode(text)
	}
	return plainNode(v.String())
}

func collectionNode(kind yaml.Kind, content []*yaml.Node) *yaml.Node {
	n := &yaml.Node{Kind: kind, Content: content}
	if !slices.ContainsFunc(content, func(child *yaml.Node) bool { return child.Kind != yaml.ScalarNode }) {
		n.Style = yaml.FlowStyle
	}
	return n
}

func plainNode(text string) *yaml.Node { return &yaml.Node{Kind: yaml.ScalarNode, Value: text} }

var (
	plainWord    = regexp.MustCompile(`^\pL[\pL\d_./-]*$`)
	reservedWord = regexp.MustCompile(`(?i)^(null|true|false|yes|no|on|off|y|n)$`)
)

// textNode quotes all that any YAML reader might take for something other than text.
func textNode(text string) *yaml.Node {
	n := plainNode(text)
	if !plainWord.MatchString(text) || reservedWord.MatchString(text) {
		n.Style = yaml.DoubleQuotedStyle
	}
	return n
}
