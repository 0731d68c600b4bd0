package schemafile

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// Mistake is one thing wrong with a message.
type Mistake struct {
	File    string // empty if the message came from no file
	Line    int    // from 1; 0 if unknown
	Path    string // empty for the whole message
	Message string
}

func (m Mistake) String() string {
	place := m.File
	switch {
	case m.Line > 0 && place == "":
		place = "line " + strconv.Itoa(m.Line)
	case m.Line > 0:
		place += ":" + strconv.Itoa(m.Line)
	}
	parts := slices.DeleteFunc([]string{place, m.Path, m.Message}, func(s string) bool { return s == "" })
	return strings.Join(parts, ": ")
}

// Error lists the mistakes in a message, in the order of their lines.
type Error struct {
	Mistakes []Mistake
	Omitted  int // found after the list was full
}

// Error gives each mistake a line.
func (e *Error) Error() string {
	lines := make([]string, len(e.Mistakes))
	for i, mistake := range e.Mistakes {
		lines[i] = mistake.String()
	}
	if e.Omitted > 0 {
		lines = append(lines, fmt.Sprintf("and %d more mistakes", e.Omitted))
	}
	return strings.Join(lines, "\n")
}

// Mistakes collects what a check finds. It drops findings that only follow from something
// the decoder could not read, and has reported already.
type Mistakes struct {
	list    []Mistake
	omitted int

	unreadPaths  map[string]bool
	unreadInside map[string]bool // the parents of those paths
	unreadWords  map[string]bool // the text that stood there, which may have declared names
	comparisons  int             // spent on suggestions
}

// Check runs a check on a message that came from no file. It returns nil or an [*Error].
func Check(check func(*Mistakes)) error {
	var m Mistakes
	check(&m)
	return m.asError("")
}

// Addf notes a mistake. If the file has nothing at the path, the line is that of its nearest ancestor.
func (m *Mistakes) Addf(at *Path, format string, args ...any) {
	if m.full() {
		return
	}
	if path := at.String(); !m.unread(path) {
		m.list = append(m.list, Mistake{Path: path, Message: fmt.Sprintf(format, args...)})
	}
}

// Missingf is Addf for a message that needs one of several fields and has none.
// It is dropped if one of the message's fields could not be read.
func (m *Mistakes) Missingf(at *Path, format string, args ...any) {
	if !m.unreadInside[at.String()] {
		m.Addf(at, format, args...)
	}
}

// Unknown notes a reference to a name that is not among those known, and suggests one that is.
// The kind is a noun such as "site".
func (m *Mistakes) Unknown(at *Path, kind, name string, known iter.Seq[string]) {
	if m.unreadWords[name] || m.full() {
		return
	}
	_, advice := m.suggest(name, known)
	m.list = append(m.list, Mistake{Path: at.String(), Message: "unknown " + kind + " " + Quote(name) + advice})
}

// full counts one more omitted mistake if the list has no room for it.
func (m *Mistakes) full() bool {
	if len(m.list) < maxMistakes {
		return false
	}
	m.omitted++
	return true
}

func (m *Mistakes) unread(path string) bool {
	for place := range outward(path) {
		if m.unreadPaths[place] {
			return true
		}
	}
	return false
}

func (m *Mistakes) asError(file string) error {
	if len(m.list) == 0 {
		return nil
	}
	for i := range m.list {
		m.list[i].File = file
	}
	order := make(map[string]string, len(m.list))
	for _, mistake := range m.list {
		order[mistake.Path] = padIndexes(mistake.Path)
	}
	slices.SortFunc(m.list, func(a, b Mistake) int {
		return cmp.Or(cmp.Compare(a.Line, b.Line), cmp.Compare(order[a.Path], order[b.Path]), cmp.Compare(a.Message, b.Message))
	})
	return &Error{Mistakes: m.list, Omitted: m.omitted}
}

// padIndexes makes sites[2] sort before sites[10].
func padIndexes(path string) string {
	var b strings.Builder
	for part := range strings.SplitSeq(path, "[") {
		if digits := len(part) - len(strings.TrimLeft(part, "0123456789")); digits > 0 {
			b.WriteString(strings.Repeat("0", max(0, 9-digits)))
		}
		b.WriteString(part)
	}
	return b.String()
}
