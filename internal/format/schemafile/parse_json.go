package schemafile

import (
	"encoding/json"
	"strings"

	"go.yaml.in/yaml/v3"
)

// parseValidJSON builds the nodes of text that has passed json.Valid.
// Unlike encoding/json it keeps lines and duplicate keys.
func parseValidJSON(data []byte) *yaml.Node {
	text, line := string(data), 1
	open := []*yaml.Node{{}}
	add := func(kind yaml.Kind, value string) *yaml.Node {
		n, parent := &yaml.Node{Kind: kind, Value: value, Line: line}, open[len(open)-1]
		parent.Content = append(parent.Content, n)
		return n
	}
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\n':
			line++
		case ' ', '\t', ',', ':':
		case '{':
			open = append(open, add(yaml.MappingNode, ""))
		case '[':
			open = append(open, add(yaml.SequenceNode, ""))
		case '}', ']':
			open = open[:len(open)-1]
		case '"':
			start := i
			for i++; text[i] != '"'; i++ {
				if text[i] == '\\' {
					i++
				}
			}
			n := add(yaml.ScalarNode, text[start+1:i])
			if strings.Contains(n.Value, `\`) {
				_ = json.Unmarshal(data[start:i+1], &n.Value) // known to be valid
			}
		default:
			start := i
			for i+1 < len(text) && strings.IndexByte(",]} \t\n", text[i+1]) < 0 {
				i++
			}
			if n := add(yaml.ScalarNode, text[start:i+1]); n.Value == "null" {
				n.Tag = "!!null"
			}
		}
	}
	return open[0].Content[0]
}
