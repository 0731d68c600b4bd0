package accesslog

import "strings"

const csvSeparators = ",;\t|"

// csvHeader finds a line of names, of which at least two are known, and one is that of a time or a server.
func csvHeader(line string, fields Fields) (names []string, separator string, found bool) {
	most := 1
	for _, c := range csvSeparators {
		if !strings.ContainsRune(line, c) {
			continue
		}
		cells := csvCells(strings.TrimPrefix(line, "#"), string(c), nil)
		known, telling := map[role]bool{}, false
		for _, cell := range cells {
			if m := fields.meaningOf(cell); m.rank > 0 {
				known[m.role], telling = true, telling || m.role.isTime() || m.role == server
			}
		}
		if telling && len(known) > most {
			names, separator, most = cells, string(c), len(known)
		}
	}
	return names, separator, names != nil
}

// csvCells appends a line's cells. Package csv is no use here: one stray quote in a log would make it swallow the lines that follow.
func csvCells(line, separator string, into []string) []string {
	for more := true; more; {
		cell, quoted := "", false
		if rest, found := strings.CutPrefix(strings.TrimLeft(line, " "), `"`); found {
			end := closingQuote(rest)
			cell, line, quoted = strings.ReplaceAll(rest[:end], `""`, `"`), rest[end:], true
		}
		var bare string
		if bare, line, more = strings.Cut(line, separator); !quoted {
			cell = bare
		}
		into = append(into, strings.TrimSpace(cell))
	}
	return into
}

func closingQuote(text string) int {
	for i := 0; i < len(text); i++ {
		if text[i] == '"' {
			if !strings.HasPrefix(text[i:], `""`) {
				return i
			}
			i++
		}
	}
	return len(text)
}
