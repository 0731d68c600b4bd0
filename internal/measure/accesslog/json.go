package accesslog

import (
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// mostJSONDepth is how many levels of objects are searched for fields.
const mostJSONDepth = 3

// object is a line of JSON, flattened. Its slices are reused from line to line.
type object struct{ names, values []string }

// cut reads the object that ends a line, if there is one.
func (o *object) cut(line string) bool {
	line = strings.TrimSuffix(line, ",") // as in an array with an object to a line
	if !strings.HasSuffix(line, "}") {
		return false
	}
	line = line[max(0, strings.IndexByte(line, '{')):]
	if line[0] != '{' || !gjson.Valid(line) {
		return false
	}
	o.names, o.values = o.names[:0], o.values[:0]
	o.add("", gjson.Parse(line), 1)
	return true
}

func (o *object) add(prefix string, fields gjson.Result, depth int) {
	fields.ForEach(func(key, value gjson.Result) bool {
		text := value.Str
		switch {
		case value.Type == gjson.Number:
			text = value.Raw
		case value.Type == gjson.JSON && depth < mostJSONDepth && value.IsObject():
			o.add(prefix+key.Str+".", value, depth+1)
			return true
		}
		o.names, o.values = append(o.names, prefix+key.Str), append(o.values, text)
		return true
	})
}

// wrapped returns the line that a collector, such as Docker or journald, has put inside the object.
func (o *object) wrapped() (line string, found bool) {
	i := slices.IndexFunc(o.names, func(name string) bool { return name == "log" || name == "message" || name == "MESSAGE" })
	if i < 0 {
		return "", false
	}
	return o.values[i], true
}
