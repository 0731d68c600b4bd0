package accesslog

import (
	"compress/bzip2"
	"compress/flate"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	// A log may have mostTables layouts, whose samples may hold mostSampledRows between them.
	mostTables, mostSampledRows = 256, 5 * sampleRows
	mostNotes                   = 16

	tooLong     Skip = "longer than 64 KiB"
	tooVaried   Skip = "the log has too many layouts"
	fitsNoLine  Skip = "does not fit --nginx-format"
	otherFields Skip = "not as many cells as the header has"
)

// Options are for logs that cannot be understood as they stand.
type Options struct {
	Fields   Fields
	Template Template
}

// Summary says what became of a log's lines. Blank ones and headers are neither requests nor skipped.
type Summary struct {
	Lines    int
	Requests map[Format]int
	Skipped  map[Skip]Skipped
	// Notes say what had to be assumed, and how to do better.
	Notes []string
}

// Skipped counts the lines that were skipped for one reason.
type Skipped struct{ Lines, First int }

// Read calls each with the records of a log in any format, compressed or not, in no particular order.
// A compressed log that breaks off is read as far as it goes, with a note.
func Read(source io.Reader, options Options, each func(Record)) (Summary, error) {
	r := &reading{options: options, each: each, byLayout: map[string]*table{}, summary: Summary{Requests: map[Format]int{}, Skipped: map[Skip]Skipped{}}}
	text, err := plainText(source)
	if err != nil {
		return r.summary, err
	}
	if startsArray(text) {
		err = eachElement(text, r.take)
	} else {
		err = eachLine(text, r.take)
	}
	for _, t := range r.tables {
		t.finish()
	}
	if isBrokenOff(err) {
		r.note(fmt.Sprintf("it is damaged or cut short, and was read up to line %d (%v)", r.summary.Lines, err))
		err = nil
	}
	return r.summary, err
}

func (r *reading) take(line string, overlong bool) {
	if r.summary.Lines++; overlong {
		r.skip(r.summary.Lines, tooLong)
		return
	}
	if !utf8.ValidString(line) {
		line = fromCodePage(line)
		r.note("some bytes are not UTF-8, and were read as Windows-1252; if names come out wrong, convert the log")
	}
	if err := r.line(line, true); err != nil {
		r.skip(r.summary.Lines, err)
	}
}

func isBrokenOff(err error) bool {
	_, badJSON := errors.AsType[*json.SyntaxError](err)
	_, badFlate := errors.AsType[flate.CorruptInputError](err)
	_, badBzip := errors.AsType[bzip2.StructuralError](err)
	return badJSON || badFlate || badBzip || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, gzip.ErrChecksum) || errors.Is(err, gzip.ErrHeader)
}

// reading is one call of Read.
type reading struct {
	options Options
	each    func(Record)
	summary Summary

	tables   []*table
	byLayout map[string]*table
	sampled  int
	// latest saves looking a table up, and csv is that of the last header.
	latest, csv *table
	separator   string

	words  words
	object object
	cells  []string
}

func (r *reading) skip(line int, err error) {
	reason, _ := errors.AsType[Skip](err)
	s := r.summary.Skipped[reason]
	if s.Lines++; s.First == 0 || line < s.First {
		s.First = line
	}
	r.summary.Skipped[reason] = s
}

func (r *reading) note(text string) {
	if len(r.summary.Notes) < mostNotes && !slices.Contains(r.summary.Notes, text) {
		r.summary.Notes = append(r.summary.Notes, text)
	}
}

// line tries each format in turn, since a file may hold several. outermost is false within a collector's JSON.
func (r *reading) line(whole string, outermost bool) error {
	// Tabs may part empty cells.
	whole = strings.TrimFunc(whole, func(c rune) bool { return c != '\t' && (c <= ' ' || c == '\ufeff' || unicode.IsSpace(c)) })
	line := strings.Trim(whole, "\t")
	if strings.Trim(line, csvSeparators) == "" {
		return nil
	}
	if template := r.options.Template; template.names != nil {
		var fits bool
		if r.cells, fits = template.cells(line, r.cells[:0]); !fits {
			return fitsNoLine
		}
		return r.add(Nginx, template.names, r.cells)
	}
	if r.object.cut(line) {
		return r.jsonLine(outermost)
	}
	if record, err := ParseHAProxy(line); err == nil {
		r.summary.Requests[HAProxy]++
		r.each(record)
		return nil
	} else if !errors.Is(err, NotARequest) {
		return err
	}
	if r.csv != nil && outermost {
		return r.csvLine(whole)
	}
	err := r.textLine(line)
	if errors.Is(err, NotARequest) && outermost && r.header(whole) {
		return nil
	}
	return err
}

func (r *reading) jsonLine(outermost bool) error {
	if inner, found := r.object.wrapped(); found && outermost && inner != "" {
		if t := r.table(JSON, r.object.names); t != nil && !t.named.has(serverTime) && !t.named.has(totalTime) {
			return r.line(inner, false)
		}
	}
	return r.add(JSON, r.object.names, r.object.values)
}

func (r *reading) textLine(line string) error {
	r.words.cut(line)
	var err error
	if r.cells, err = envoyCells(&r.words, r.cells[:0]); err == nil {
		return r.add(Envoy, envoyNames, r.cells)
	} else if !errors.Is(err, NotARequest) {
		return err
	}
	if t := r.find(Nginx, r.words.labels); (t == nil || !t.settled()) && !r.words.mayBeRequest(r.options.Fields) {
		if strings.HasPrefix(line, `{"`) {
			return Damaged
		}
		return NotARequest
	}
	return r.add(Nginx, r.words.labels, r.words.values)
}

func (r *reading) csvLine(line string) error {
	r.cells = csvCells(line, r.separator, r.cells[:0])
	// A row has a time, so few lines need be tried as headers.
	if !slices.ContainsFunc(r.cells, func(cell string) bool { return cell != "" && cell[0] >= '0' && cell[0] <= '9' }) && r.header(line) {
		return nil
	}
	width := len(r.csv.names)
	switch {
	case len(r.cells) == 1:
		return NotARequest
	case len(r.cells) > width && strings.Join(r.cells[width:], "") != "", len(r.cells) < r.csv.named.width():
		return otherFields
	}
	r.csv.add(r.summary.Lines, r.cells)
	return nil
}

// header starts a table of CSV, if the line is the header of one.
func (r *reading) header(line string) bool {
	names, separator, found := csvHeader(line, r.options.Fields)
	if found {
		r.csv, r.separator = r.table(CSV, names), separator
	}
	return found && r.csv != nil
}

func (r *reading) add(format Format, names, cells []string) error {
	t := r.table(format, names)
	if t == nil {
		return tooVaried
	}
	t.add(r.summary.Lines, cells)
	return nil
}

func layoutKey(format Format, names []string) string {
	return string(format) + strconv.Itoa(len(names)) + strings.Join(names, "\n")
}

func (r *reading) find(format Format, names []string) *table {
	if t := r.latest; t == nil || t.format != format || !slices.Equal(t.names, names) {
		r.latest = r.byLayout[layoutKey(format, names)]
	}
	return r.latest
}

// table finds or makes the table of a layout, or returns nil if there are too many.
func (r *reading) table(format Format, names []string) *table {
	t := r.find(format, names)
	if t != nil {
		return t
	}
	if len(r.tables) >= mostTables {
		r.dropUnused()
	}
	if len(r.tables) >= mostTables {
		return nil
	}
	t = &table{log: r, format: format, names: slices.Clone(names), named: layoutByNames(names, r.options.Fields)}
	t.byLooks = format == Nginx && r.options.Template.names == nil
	r.tables, r.byLayout[layoutKey(format, names)] = append(r.tables, t), t
	return t
}

// dropUnused makes room by judging every table on what it has so far, and forgetting those that hold no requests.
func (r *reading) dropUnused() {
	r.tables = slices.DeleteFunc(r.tables, func(t *table) bool {
		if len(t.sample) > 0 {
			t.settle()
		}
		if t.layout == nil {
			delete(r.byLayout, layoutKey(t.format, t.names))
		}
		return t.layout == nil
	})
}
