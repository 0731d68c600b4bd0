package layeredfile

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// token is a word of a .lqn file. Its text is empty at the end of the file.
type token struct {
	text string
	line int
}

const endOfList = "-1"

var (
	pragmaLine    = regexp.MustCompile(`^#\s*pragma\s`)
	pragmaSetting = regexp.MustCompile(`([\w-]+)\s*=\s*([\w.-]*)`)
)

// scan splits a .lqn file into words and quoted strings, and passes its pragmas to the builder.
func scan(b *builder, text string) []token {
	var tokens []token
	line := 1
	for text != "" {
		first, length := utf8.DecodeRuneInString(text)
		switch {
		case unicode.IsSpace(first):
		case first == '#':
			comment, _, _ := strings.Cut(text, "\n")
			if length = len(comment); pragmaLine.MatchString(comment) {
				for _, setting := range pragmaSetting.FindAllStringSubmatch(comment, -1) {
					b.pragma(line, setting[1], setting[2])
				}
			}
		case strings.HasPrefix(text, "/*"):
			if length = strings.Index(text[2:], "*/") + 4; length < 4 {
				b.failf(line, "this comment is never closed")
				length = len(text)
			}
		case first == '"':
			if length = quotedLength(text); length < 0 {
				b.failf(line, "this quotation is never closed")
				length = len(text)
			}
			tokens = append(tokens, token{`"`, line})
		default:
			if length = strings.IndexFunc(text, func(c rune) bool { return unicode.IsSpace(c) || c == '#' || c == '"' }); length < 0 {
				length = len(text)
			}
			tokens = append(tokens, token{text[:length], line})
		}
		line, text = line+strings.Count(text[:length], "\n"), text[length:]
	}
	if len(tokens) > 0 {
		line = tokens[len(tokens)-1].line
	}
	return append(tokens, token{line: line})
}

func quotedLength(text string) int {
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return -1
}

func (t token) isNumber() bool {
	return t.text != "" && (t.text[0] == '.' || t.text[0] >= '0' && t.text[0] <= '9')
}

func (t token) isScript() bool { return strings.ContainsAny(t.text, "${%") }
