package accesslog

import "strings"

// words is a line of text, cut at its spaces. Its slices are reused from line to line.
type words struct {
	// labels has the name of each value that is written as name=value, bracketed for one in brackets, or "".
	labels, values []string
}

const bracketed = "[]"

// cut keeps together whatever is in quotes or brackets, and nginx's lists of tries.
func (w *words) cut(line string) {
	if w.cutLTSV(line) {
		return
	}
	w.labels, w.values = w.labels[:0], w.values[:0]
	for {
		for line != "" && isGap(line[0]) {
			line = line[1:]
		}
		if line == "" {
			return
		}
		label, value := "", ""
		if n := labelLength(line, '='); n > 0 {
			label, line = line[:n], line[n+1:]
		}
		if end := closingBracket(line); end > 0 {
			if value, line = line[1:end], line[end+1:]; label == "" {
				label = bracketed
			}
		} else if strings.HasPrefix(line, `"`) {
			value, line = cutQuoted(line[1:])
		} else {
			value, line = cutBare(line)
		}
		w.labels, w.values = append(w.labels, label), append(w.values, value)
	}
}

// cutLTSV reads name:value pairs with tabs between them, if the line is nothing else.
func (w *words) cutLTSV(line string) bool {
	w.labels, w.values = w.labels[:0], w.values[:0]
	for pair := range strings.SplitSeq(line, "\t") {
		n := labelLength(pair, ':')
		if n == 0 {
			return false
		}
		value := pair[n+1:]
		if end := closingBracket(value); end > 0 {
			value = value[1:end]
		}
		w.labels, w.values = append(w.labels, pair[:n]), append(w.values, value)
	}
	return len(w.labels) > 1
}

func isGap(c byte) bool { return c == ' ' || c == '\t' || c == '|' }

func labelLength(text string, mark byte) int {
	for i := range len(text) {
		switch c := text[i]; {
		case c == mark:
			return i
		case c != '_' && (c|' ' < 'a' || c|' ' > 'z') && (i == 0 || c < '0' || c > '9'):
			return 0
		}
	}
	return 0
}

// closingBracket is 0 unless text starts with a word in brackets, which [::1]:80 is not.
func closingBracket(text string) int {
	if !strings.HasPrefix(text, "[") {
		return 0
	}
	// The bound keeps a line of opening brackets from taking quadratic time.
	const longest = 512
	end := strings.IndexByte(text[:min(len(text), longest)], ']')
	if end < 0 || strings.HasPrefix(text[end:], "]:") {
		return 0
	}
	return end
}

func cutQuoted(text string) (value, rest string) {
	for from := 0; ; {
		i := strings.IndexByte(text[from:], '"')
		if i < 0 {
			return text, ""
		}
		// Envoy does not escape the quotes in a header, so one closes a value only at the end of a word.
		end := from + i
		if from = end + 1; from == len(text) || (isGap(text[from]) || text[from] == ',') && (end == 0 || text[end-1] != '\\') {
			return text[:end], strings.TrimPrefix(text[from:], ",")
		}
	}
}

func cutBare(text string) (value, rest string) {
	end := 0
	for end < len(text) {
		switch c := text[end]; {
		case c != ' ' && c != '\t' && (c != '|' || strings.HasPrefix(text, "outbound|") || strings.HasPrefix(text, "inbound|")):
			end++
		case c == ' ' && end > 0 && text[end-1] == ',' && labelLength(text[end+1:], '=') == 0:
			end++
		case strings.HasPrefix(text[end:], " : "):
			end += len(" : ")
		default:
			return strings.TrimRight(text[:end], ",:;"), text[end:]
		}
	}
	return text, ""
}
