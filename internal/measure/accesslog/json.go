package accesslog

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// mostJSONDepth is how many levels of objects are searched for fields.
const mostJSONDepth = 3

// startsArray looks for an array of objects, which is how log stores export.
func startsArray(text *bufio.Reader) bool {
	const ahead = 64
	head, _ := text.Peek(ahead)
	rest := bytes.TrimPrefix(head, []byte("\ufeff"))
	if !bytes.HasPrefix(bytes.Join(bytes.Fields(rest), nil), []byte("[{")) {
		return false
	}
	_, _ = text.Discard(len(head) - len(rest))
	return true
}

// eachElement takes the elements of one array after another for lines.
func eachElement(text io.Reader, take func(line string, overlong bool)) error {
	decoder := json.NewDecoder(text)
	for {
		if _, err := decoder.Token(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for decoder.More() {
			var element json.RawMessage
			if err := decoder.Decode(&element); errors.Is(err, io.EOF) {
				return io.ErrUnexpectedEOF
			} else if err != nil {
				return err
			}
			take(string(element), len(element) > mostLineBytes)
		}
	}
}

// object is a line of JSON, flattened. Its slices are reused from line to line.
type object struct{ names, values []string }

// cut reads the object that ends a line, if there is one.
func (o *object) cut(line string) bool {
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
