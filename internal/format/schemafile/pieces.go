package schemafile

import (
	"bytes"
	"iter"
	"slices"

	"go.yaml.in/yaml/v3"
)

// A parsed node takes 160 bytes, and a million routes would take gigabytes at once.
// So the long lists of the top level are cut out of the text, and parsed a piece at a time as they are decoded.

// document is a parsed file.
type document struct {
	root *yaml.Node
	// cutOut holds the text of the lists whose nodes are empty.
	cutOut map[*yaml.Node][]piece
	// maxValues bounds the values once aliases are expanded.
	maxValues int
}

// piece is some items of a list, which begin on the given line.
type piece struct {
	text []byte
	line int
	flow bool
}

// parseInPieces returns nil if the text has no list that can be cut out.
func parseInPieces(name string, text []byte, lists []listing) *document {
	var rest []byte
	cut, done := map[string][]piece{}, 0
	for _, l := range lists {
		// An anchor may be needed beyond its piece.
		if len(l.cuts) < 2 || l.start < done || cut[l.key] != nil || bytes.IndexByte(text[l.start:l.end], '&') >= 0 {
			continue
		}
		if rest = append(rest, text[done:l.start]...); l.opener == '-' {
			rest = append(rest, " []"...)
		}
		rest = append(rest, bytes.Repeat([]byte("\n"), bytes.Count(text[l.start:l.end], []byte("\n")))...)
		cut[l.key], done = piecesOf(text, l), l.end
	}
	if len(cut) == 0 {
		return nil
	}
	root, mistake := parseText(name, append(rest, text[done:]...))
	if mistake != nil || root.Kind != yaml.MappingNode {
		return nil
	}
	doc := &document{root: root, cutOut: map[*yaml.Node][]piece{}}
	for pair := range slices.Chunk(root.Content, 2) {
		key, list := pair[0].Value, pair[1]
		if cut[key] != nil && list.Kind == yaml.SequenceNode && len(list.Content) == 0 && list.Anchor == "" {
			doc.cutOut[list] = cut[key]
			delete(cut, key)
		}
	}
	if len(cut) > 0 {
		return nil
	}
	return doc
}

func piecesOf(text []byte, l listing) (pieces []piece) {
	line := lineAt(text, l.cuts[0])
	for i, start := range l.cuts {
		end := l.end
		if i+1 < len(l.cuts) {
			end = l.cuts[i+1]
		}
		pieces = append(pieces, piece{text[start:end], line, l.opener == '['})
		line += bytes.Count(text[start:end], []byte("\n"))
	}
	return pieces
}

// parse returns nil if the piece is not a list by itself, as when it has a mistake or an alias.
func (p piece) parse() *yaml.Node {
	text := p.text
	if p.flow {
		text = slices.Concat([]byte("["), bytes.TrimSuffix(bytes.TrimSpace(text), []byte(",")), []byte("\n]"))
	}
	list, mistake := parseText("", text)
	if mistake != nil || list.Kind != yaml.SequenceNode {
		return nil
	}
	moveDown(list, p.line-1)
	return list
}

func moveDown(n *yaml.Node, lines int) {
	n.Line += lines
	for _, child := range n.Content {
		moveDown(child, lines)
	}
}

// errNeedsWhole is the mistake with which decoding stops if a piece cannot be parsed.
var errNeedsWhole = &Mistake{Message: "the file cannot be read in pieces"}

func (d *decoder) items(list *yaml.Node) iter.Seq[*yaml.Node] {
	return func(yield func(*yaml.Node) bool) {
		all := func(nodes []*yaml.Node) bool {
			return !slices.ContainsFunc(nodes, func(n *yaml.Node) bool { return !yield(n) })
		}
		if !all(list.Content) {
			return
		}
		for _, p := range d.cutOut[list] {
			parsed := p.parse()
			if parsed == nil {
				d.fatal = errNeedsWhole
			}
			if parsed == nil || !all(parsed.Content) {
				return
			}
		}
	}
}
