package schemafile

import (
	"iter"
	"strconv"
)

// Path is a place in a message, such as sites[2].background[0].demands["cpu"].
// Fields go by their protobuf names, and the level of an inlined map is left out.
// A path lives on the stack and becomes text only for a mistake, so checks can make them freely.
type Path struct {
	parent *Path
	kind   stepKind
	name   string
	index  int
}

type stepKind uint8

const (
	fieldStep stepKind = iota
	indexStep
	keyStep
)

// Root is the path of the whole message.
func Root() *Path { return nil }

// Field is the path of a field of the message at p.
func (p *Path) Field(name string) *Path { return &Path{parent: p, kind: fieldStep, name: name} }

// Index is the path of an element of the list at p.
func (p *Path) Index(i int) *Path { return &Path{parent: p, kind: indexStep, index: i} }

// Key is the path of an entry of the map at p.
func (p *Path) Key(key string) *Path { return &Path{parent: p, kind: keyStep, name: key} }

func (p *Path) String() string { return string(p.appendTo(make([]byte, 0, 128))) }

func (p *Path) appendTo(b []byte) []byte {
	if p == nil {
		return b
	}
	b = p.parent.appendTo(b)
	switch {
	case p.kind == indexStep:
		return append(strconv.AppendInt(append(b, '['), int64(p.index), 10), ']')
	case p.kind == keyStep:
		return append(append(append(b, '['), Quote(p.name)...), ']')
	case p.parent != nil:
		b = append(b, '.')
	}
	return append(b, p.name...)
}

// outward yields a path's text and then its ever shorter prefixes, among them all its ancestors.
func outward(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for end := len(path); end >= 0; end-- {
			if (end == len(path) || end == 0 || path[end] == '.' || path[end] == '[') && !yield(path[:end]) {
				return
			}
		}
	}
}

// Quote makes a user's text safe and short enough for a message.
func Quote(text string) string {
	const longest = 256
	if len(text) > longest {
		return strconv.Quote(text[:longest]) + "..."
	}
	return strconv.Quote(text)
}
