package schemafile

import (
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
	"google.golang.org/protobuf/reflect/protoreflect"
)

const (
	timestampName = "google.protobuf.Timestamp"
	durationName  = "google.protobuf.Duration"
)

// timeWords are the words that mark a field as a time when its name ends in one.
var timeWords = []string{
	"time", "times", "seconds", "demand", "demands", "latency", "delay", "mtbf", "mttr",
	"window", "interval", "period", "timeout", "duration", "backoff",
}

func isTime(field protoreflect.FieldDescriptor) bool {
	name := string(field.Name())
	return slices.Contains(timeWords, name[strings.LastIndexByte(name, '_')+1:])
}

// inlinedField returns the map that stands for the whole message, if there is one.
func inlinedField(message protoreflect.MessageDescriptor) protoreflect.FieldDescriptor {
	if fields := message.Fields(); fields.Len() == 1 && fields.Get(0).IsMap() && fields.Get(0).Name() == "seconds" {
		return fields.Get(0)
	}
	return nil
}

// element describes one value of a field, be it single, a list or a map.
func element(field protoreflect.FieldDescriptor) protoreflect.FieldDescriptor {
	if field.IsMap() {
		return field.MapValue()
	}
	return field
}

// enumWord turns STOP_REASON_ITERATION_LIMIT into iteration_limit.
func enumWord(enum protoreflect.EnumDescriptor, number protoreflect.EnumNumber) string {
	value := enum.Values().ByNumber(number)
	if value == nil {
		return strconv.Itoa(int(number))
	}
	name := strings.ToLower(string(value.Name()))
	for i, c := range name {
		if c == '_' && strings.EqualFold(strings.ReplaceAll(name[:i], "_", ""), string(enum.Name())) {
			return name[i+1:]
		}
	}
	return name
}

// fold drops what spellings of one word differ in: case, spaces, hyphens and underscores.
func fold(word string) string {
	return strings.Map(func(c rune) rune {
		if c == '_' || c == '-' || unicode.IsSpace(c) {
			return -1
		}
		return unicode.ToLower(c)
	}, norm.NFC.String(word))
}

func sortedKeys(m protoreflect.Map) []protoreflect.MapKey {
	keys := make([]protoreflect.MapKey, 0, m.Len())
	m.Range(func(key protoreflect.MapKey, _ protoreflect.Value) bool {
		keys = append(keys, key)
		return true
	})
	slices.SortFunc(keys, func(a, b protoreflect.MapKey) int { return strings.Compare(a.String(), b.String()) })
	return keys
}
