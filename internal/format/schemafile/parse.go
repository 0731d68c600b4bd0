package schemafile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

// parse turns a file into nodes, or gives the mistake that stops it.
func (b Bounds) parse(name string, data []byte, inPieces bool) (*document, *Mistake) {
	if len(data) > maxFileBytes {
		return nil, &Mistake{Message: fmt.Sprintf("the file is larger than %d MiB", maxFileBytes>>20)}
	}
	text, mistake := cleanText(data)
	if mistake != nil {
		return nil, mistake
	}
	var lists []listing
	if len(text) > smallFileBytes {
		lists = outlineOf(text).lists
	}
	allowance, mistake := b.admit(text, lists)
	if mistake != nil {
		return nil, mistake
	}
	var doc *document
	if inPieces {
		doc = parseInPieces(name, text, lists)
	}
	if doc == nil {
		doc = new(document)
		if doc.root, mistake = parseText(name, text); mistake != nil {
			return nil, mistake
		}
	}
	if doc.maxValues = maxValues + allowance; (expansion{}).of(doc.root, 0) > float64(doc.maxValues) {
		return nil, tooManyOnceExpanded(doc.root.Line)
	}
	return doc, nil
}

func parseText(name string, text []byte) (*yaml.Node, *Mistake) {
	// YAML is nearly a superset of JSON, but its parser refuses some tabs and escapes, and is slower.
	if json.Valid(text) {
		return parseValidJSON(text), nil
	}
	root, mistake := parseYAML(text)
	if mistake != nil && strings.EqualFold(filepath.Ext(name), ".json") {
		if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
			return nil, &Mistake{Line: lineAt(text, int(syntax.Offset)-1), Message: "not valid JSON: " + syntax.Error()}
		}
	}
	return root, mistake
}

func parseYAML(text []byte) (*yaml.Node, *Mistake) {
	if i := bytes.IndexFunc(text, isForbidden); i >= 0 {
		return nil, &Mistake{Line: lineAt(text, i), Message: "a control character; remove it, or save the file as UTF-8 text"}
	}
	var root *yaml.Node
	for documents := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		switch err := documents.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, &Mistake{Line: 1, Message: "the file is empty"}
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, explainYAML(text, err)
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case root != nil:
			return nil, &Mistake{Line: document.Line, Message: `a second document starts here; remove the "---" or split the file`}
		default:
			root = document.Content[0]
		}
	}
}

// isForbidden finds what the YAML library would refuse without giving a line.
func isForbidden(c rune) bool { return unicode.IsControl(c) && c != '\n' && c != '\t' }

var (
	yamlError     = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)$`)
	unknownAnchor = regexp.MustCompile(`^unknown anchor '(.*)' referenced`)
	// The library counts lines from 0 in the errors of its parser, and from 1 in its scanner's.
	parserProblem = regexp.MustCompile(`^did not find expected (key|node content|'-' indicator|',' or|<document start>)`)
)

func explainYAML(text []byte, err error) *Mistake {
	parts := yamlError.FindStringSubmatch(err.Error())
	line, _ := strconv.Atoi(parts[1]) // absent on the first line
	problem, advice := parts[2], ""
	switch anchor := unknownAnchor.FindStringSubmatch(problem); {
	case anchor != nil:
		line = lineAt(text, bytes.Index(text, []byte("*"+anchor[1])))
	case parserProblem.MatchString(problem):
		line++
		advice = "; check the indentation, commas and brackets from here on"
	case strings.Contains(problem, "alphabetic or numeric"):
		advice = `; write a star in quotes, as "*"`
	case strings.Contains(problem, "cannot start any token"), strings.Contains(problem, "tab character"):
		advice = "; indent with spaces, and quote text that starts with a symbol"
	}
	if i := bytes.IndexRune(text, '\u00a0'); i >= 0 {
		advice += fmt.Sprintf("; line %d has a no-break space, which YAML does not take for a space", lineAt(text, i))
	}
	return &Mistake{Line: max(1, line), Message: "not valid YAML: " + problem + advice}
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }
