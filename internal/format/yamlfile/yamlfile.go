// Package yamlfile reads small YAML files that may hold secrets: its errors give a line, never the text.
package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"

	"go.yaml.in/yaml/v3"
)

// Read returns a file's bytes, unless there are more than limit.
func Read(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if len(data) > limit {
		return nil, fmt.Errorf("%s: the file is larger than %d bytes", path, limit)
	}
	return data, err
}

// Field is one entry of a mapping. Aliases are left as they are, so nothing expands.
type Field struct {
	Name  string
	Line  int
	Value *yaml.Node
}

var lineOfError = regexp.MustCompile(`^yaml: (line \d+: )`)

// Parse returns the fields of a file's one mapping. An empty file has none.
func Parse(data []byte) ([]Field, error) {
	var document, another yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(data))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, nil
	} else if err != nil {
		if line := lineOfError.FindStringSubmatch(err.Error()); line != nil {
			return nil, errors.New(line[1] + "not valid YAML; check indentation and quotes")
		}
		return nil, errors.New("not valid YAML in UTF-8 or UTF-16; check indentation and quotes")
	}
	if err := decoder.Decode(&another); !errors.Is(err, io.EOF) && (err != nil || !IsNull(another.Content[0])) {
		return nil, errors.New("want one YAML document, with nothing after it")
	}
	if IsNull(document.Content[0]) {
		return nil, nil
	}
	return Fields(document.Content[0])
}

// Fields returns a mapping's entries in order.
func Fields(mapping *yaml.Node) ([]Field, error) {
	if mapping.Kind != yaml.MappingNode {
		return nil, fmt.Errorf("line %d: want NAME: VALUE", mapping.Line)
	}
	var fields []Field
	seen := map[string]int{}
	for i := 0; i < len(mapping.Content); i += 2 {
		key := mapping.Content[i]
		if first, repeated := seen[key.Value]; repeated {
			return nil, fmt.Errorf("line %d: repeats a name from line %d", key.Line, first)
		}
		seen[key.Value] = key.Line
		fields = append(fields, Field{key.Value, key.Line, mapping.Content[i+1]})
	}
	return fields, nil
}

// Text returns a single value as it was written.
func Text(value *yaml.Node) (string, error) {
	if value.Kind != yaml.ScalarNode || IsNull(value) {
		return "", fmt.Errorf("line %d: want one value, and no alias", value.Line)
	}
	return value.Value, nil
}

// IsNull says that a value was left out.
func IsNull(value *yaml.Node) bool { return value.Kind == yaml.ScalarNode && value.Tag == "!!null" }
