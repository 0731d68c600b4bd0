package layeredfile

import (
	"encoding/xml"
	"errors"
	"io"
	"strings"
)

// element is a node of an XML file. Reading an attribute removes it, so what is left was not understood.
type element struct {
	name       string
	line       int
	attributes map[string]string
	children   []*element
}

func (e *element) take(attribute string) (value string, present bool) {
	value, present = e.attributes[attribute]
	delete(e.attributes, attribute)
	return strings.TrimSpace(value), present
}

func (e *element) text(attribute string) string {
	value, _ := e.take(attribute)
	return value
}

// parseXML returns an element that holds the file's top elements, or nil after a mistake.
func parseXML(b *builder, text string) *element {
	decoder := xml.NewDecoder(strings.NewReader(text))
	// The text is UTF-8 by now, whatever it declares.
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	open := []*element{{}}
	for {
		line, _ := decoder.InputPos()
		next, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return open[0]
		}
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			line, err = syntax.Line, errors.New(syntax.Msg)
		}
		if err != nil {
			b.failf(line, "not well-formed XML: %q", err)
			return nil
		}
		switch next := next.(type) {
		case xml.StartElement:
			e, parent := newElement(b, next, line), open[len(open)-1]
			parent.children, open = append(parent.children, e), append(open, e)
		case xml.EndElement:
			open = open[:len(open)-1]
		}
	}
}

// newElement drops the attributes that are about name spaces and schemas.
func newElement(b *builder, start xml.StartElement, line int) *element {
	e := &element{name: start.Name.Local, line: line, attributes: map[string]string{}}
	for _, attribute := range start.Attr {
		name := attribute.Name.Local
		if attribute.Name.Space != "" || name == "xmlns" {
			continue
		}
		if _, repeated := e.attributes[name]; repeated {
			b.failf(line, "attribute %q is given twice", name)
		}
		e.attributes[name] = attribute.Value
	}
	return e
}
