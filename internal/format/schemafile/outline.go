package schemafile

import (
	"bytes"
	"strings"
)

// outline is what one quick pass, which builds no nodes, can tell of YAML or JSON text.
// It does not look for mistakes, and on text that has them it may be wrong.
type outline struct {
	// keys are those of the top level.
	keys []string
	// lists are those of over longList items or, at the top level, of several pieces.
	lists []listing
}

const (
	longList = 1000
	// pieceBytes is about how much of a top-level list is parsed at once.
	pieceBytes = 256 << 10
	mostKeys   = 1000
)

// listing is a collection in the text. Its items lie from start to end.
type listing struct {
	key               string
	start, end, items int
	// opener is '[', '{' or, for a list of dashes at the given indent, '-'.
	opener byte
	indent int
	// cuts, for the value of a top-level key, has the offsets of the items at which its pieces begin.
	cuts     []int
	topLevel bool
	// awaitsItem is true after a bracket or a comma.
	awaitsItem bool
}

type outliner struct {
	outline
	text []byte
	at   int
	open []listing
	// word is the last scalar, and key the one whose value comes next.
	word, key []byte
	keyIsTop  bool
	indent    int
}

func outlineOf(text []byte) outline {
	o := outliner{text: text}
	for o.startLine(); o.at < len(text) && len(o.open) <= maxDepth; {
		o.token()
	}
	for o.at = len(text); len(o.open) > 0; {
		o.close(len(text))
	}
	return o.outline
}

func (o *outliner) inFlow() bool { return len(o.open) > 0 && o.open[len(o.open)-1].opener != '-' }

func (o *outliner) blankAt(i int) bool {
	return i >= len(o.text) || o.text[i] == ' ' || o.text[i] == '\n' || o.text[i] == '\t'
}

func (o *outliner) skipSpaces() {
	for o.at < len(o.text) && o.text[o.at] == ' ' {
		o.at++
	}
}

func (o *outliner) skipToLineEnd() {
	if n := bytes.IndexByte(o.text[o.at:], '\n'); n >= 0 {
		o.at += n
	} else {
		o.at = len(o.text)
	}
}

// startLine reads a line's indentation and dashes, which end and begin block lists.
func (o *outliner) startLine() {
	start := o.at
	if o.skipSpaces(); o.blankAt(o.at) || o.text[o.at] == '#' {
		return
	}
	isDash := func() bool { return o.at < len(o.text) && o.text[o.at] == '-' && o.blankAt(o.at+1) }
	o.indent = o.at - start
	for n := len(o.open); n > 0 && (o.open[n-1].indent > o.indent || o.open[n-1].indent == o.indent && !isDash()); n-- {
		o.close(start)
	}
	for ; isDash() && len(o.open) <= maxDepth; o.skipSpaces() {
		if n := len(o.open); n == 0 || o.open[n-1].indent < o.at-start {
			o.push('-', start, o.at-start)
		}
		o.countItem(start)
		o.at++
	}
}

func (o *outliner) push(opener byte, start, indent int) {
	l := listing{opener: opener, start: start, indent: indent, topLevel: o.keyIsTop && o.key != nil, awaitsItem: true}
	if opener != '{' {
		l.key = string(o.key)
	}
	o.open, o.key = append(o.open, l), nil
}

func (o *outliner) close(end int) {
	l := o.open[len(o.open)-1]
	if l.end, o.open, o.key = end, o.open[:len(o.open)-1], nil; l.items > longList || len(l.cuts) > 1 {
		o.lists = append(o.lists, l)
	}
}

func (o *outliner) countItem(start int) {
	l := &o.open[len(o.open)-1]
	l.items, l.awaitsItem = l.items+1, false
	if l.topLevel && (l.cuts == nil || start-l.cuts[len(l.cuts)-1] > pieceBytes) {
		l.cuts = append(l.cuts, start)
	}
}

func (o *outliner) token() {
	c, flow := o.text[o.at], o.inFlow()
	switch {
	case c == ' ' || c == '\t':
		o.at++
	case c == '\n':
		if o.at++; !flow {
			o.startLine()
		}
	case c == '#':
		o.skipToLineEnd()
	case flow && c == ',':
		o.open[len(o.open)-1].awaitsItem, o.key = true, nil
		o.at++
	case flow && (c == ']' || c == '}'):
		o.close(o.at)
		o.at++
	case c == ':' && (flow || o.blankAt(o.at+1)):
		o.noteKey()
	default:
		if n := len(o.open); flow && o.open[n-1].opener == '[' && o.open[n-1].awaitsItem {
			o.countItem(o.at)
		}
		o.value(c, flow)
	}
}

func (o *outliner) noteKey() {
	o.key = o.word
	o.keyIsTop = len(o.open) == 0 && o.indent == 0 || len(o.open) == 1 && o.open[0].opener == '{' && o.open[0].indent < 0
	if o.at++; o.keyIsTop && len(o.keys) < mostKeys {
		o.keys = append(o.keys, string(o.key))
	}
}

func (o *outliner) value(c byte, flow bool) {
	switch {
	case c == '[' || c == '{':
		// A negative indent marks the collection that is the whole document.
		indent := 0
		if len(o.open) == 0 && o.keys == nil {
			indent = -1
		}
		o.at++
		o.push(c, o.at, indent)
	case c == '"' || c == '\'':
		o.quoted(c)
	case c == '&' || c == '!' || !flow && bytes.HasPrefix(o.text[o.at:], []byte("--- ")):
		for !o.blankAt(o.at) && (!flow || strings.IndexByte(",]}", o.text[o.at]) < 0) {
			o.at++
		}
	case !flow && (c == '|' || c == '>'):
		o.skipBlockScalar()
	default:
		o.plain(flow)
	}
}

func (o *outliner) quoted(quote byte) {
	start := o.at + 1
	for o.at = start; o.at < len(o.text) && o.text[o.at] != quote; o.at++ {
		if quote == '"' && o.text[o.at] == '\\' {
			o.at++
		}
	}
	o.word, o.at = o.text[start:min(o.at, len(o.text))], min(o.at+1, len(o.text))
}

func (o *outliner) plain(flow bool) {
	start := o.at
	for o.at++; o.at < len(o.text); o.at++ {
		c := o.text[o.at]
		if c == '\n' || c == ':' && o.blankAt(o.at+1) || c == '#' && o.blankAt(o.at-1) || flow && (c == ',' || c == '[' || c == ']' || c == '{' || c == '}') {
			break
		}
	}
	o.word = bytes.TrimRight(o.text[start:o.at], " \t")
}

func (o *outliner) skipBlockScalar() {
	for o.skipToLineEnd(); o.at < len(o.text); o.skipToLineEnd() {
		end := o.at
		o.at++
		if o.skipSpaces(); !o.blankAt(o.at) && o.at-end-1 <= o.indent {
			o.at = end
			return
		}
	}
}

// TopKeys returns the keys at the top level of YAML or JSON text, without parsing it.
func TopKeys(text []byte) []string { return outlineOf(text).keys }
