package plot

import (
	"encoding/csv"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Cell is one field of a CSV table. The zero value is empty.
type Cell struct{ field string }

// Text is a cell that a spreadsheet shows and never evaluates. Text that could start a formula
// gets a leading apostrophe, and control characters are spelled out.
func Text(text string) Cell {
	// Some spreadsheets split fields at semicolons, so a formula could start after one too.
	parts := strings.Split(visible(text), ";")
	for i, part := range parts {
		first, _ := utf8.DecodeRuneInString(strings.TrimLeftFunc(part, func(r rune) bool { return r == '"' || unicode.IsSpace(r) }))
		if strings.ContainsRune("=+-@＝＋－＠", first) {
			parts[i] = "'" + part
		}
	}
	return Cell{strings.Join(parts, ";")}
}

// Number is a cell with every digit of x, or an empty one if x is not finite.
func Number(x float64) Cell {
	if !finite(x) {
		return Cell{}
	}
	return Cell{strconv.FormatFloat(x, 'g', -1, 64)}
}

// CSV writes a header, as [Text], and rows.
func CSV(out io.Writer, header []string, rows [][]Cell) error {
	records := make([][]string, 1+len(rows))
	for _, name := range header {
		records[0] = append(records[0], Text(name).field)
	}
	for i, row := range rows {
		for _, cell := range row {
			records[i+1] = append(records[i+1], cell.field)
		}
	}
	return csv.NewWriter(out).WriteAll(records)
}

// visible spells out what XML forbids or a terminal would act on.
func visible(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
}
