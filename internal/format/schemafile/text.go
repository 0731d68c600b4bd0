package schemafile

import (
	"bytes"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const byteOrderMark = "\ufeff"

// cleanText returns a file as UTF-8 with Unix line ends.
func cleanText(data []byte) ([]byte, *Mistake) {
	if from := detectEncoding(data); from != nil {
		var err error
		if data, err = from.NewDecoder().Bytes(data); err != nil {
			return nil, &Mistake{Line: 1, Message: fmt.Sprintf("cannot read the file as %v (%v); save it as UTF-8", from, err)}
		}
	}
	data = bytes.TrimLeft(data, byteOrderMark)
	data = bytes.TrimSuffix(data, []byte("\x1a")) // DOS's end of file
	if bytes.IndexByte(data, '\r') >= 0 {
		data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	if utf8.Valid(data) {
		return data, nil
	}
	return fromCodePage(data)
}

// fromCodePage reads the bytes that are not UTF-8 as Windows-1252. Western words have few
// accented letters in a row. A long run, or a word of nothing else, is another script in a code
// page that cannot be told, which matters unless it is in a comment.
func fromCodePage(data []byte) ([]byte, *Mistake) {
	const longestRun = 3
	text := make([]byte, 0, len(data))
	run, guessed, comment := 0, false, false
	for i := 0; i < len(data); {
		c, size := utf8.DecodeRune(data[i:])
		if c == utf8.RuneError && size == 1 {
			c, guessed = charmap.Windows1252.DecodeByte(data[i]), true
		}
		if run++; c < utf8.RuneSelf {
			run, guessed = 0, false
			comment = c == '#' || comment && c != '\n'
		}
		lastOfRun := i+size == len(data) || data[i+size] < utf8.RuneSelf
		wholeWord := lastOfRun && run > 1 && !hasPlainLetterAt(data, i-run) && !hasPlainLetterAt(data, i+size)
		if guessed && (run > longestRun || wholeWord) && !comment {
			return nil, &Mistake{Line: lineAt(data, i), Message: "this text is in an unknown code page; save the file as UTF-8"}
		}
		text = utf8.AppendRune(text, c)
		i += size
	}
	return text, nil
}

func hasPlainLetterAt(data []byte, i int) bool {
	return i >= 0 && i < len(data) && ('a' <= data[i] && data[i] <= 'z' || 'A' <= data[i] && data[i] <= 'Z')
}

// detectEncoding recognizes UTF-16 and UTF-32. Without a byte-order mark they give
// themselves away by the zero bytes of the first character, which is ASCII.
func detectEncoding(data []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case starts("\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe\x00\x00"), len(data) >= 4 && string(data[1:4]) == "\x00\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\xfe\xff"), starts("\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case starts("\xff\xfe"), len(data) >= 2 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return nil
}

func lineAt(text []byte, offset int) int {
	return 1 + bytes.Count(text[:max(0, min(offset, len(text)))], []byte("\n"))
}
