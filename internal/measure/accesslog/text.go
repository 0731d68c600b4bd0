package accesslog

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	// mostLineBytes is far more than any balancer writes. A longer line is skipped.
	mostLineBytes = 64 << 10
	mostPackings  = 2
)

// plainText undoes a log's compression and its encoding.
func plainText(source io.Reader) (*bufio.Reader, error) {
	for packings := 0; ; packings++ {
		buffered := bufio.NewReaderSize(source, mostLineBytes)
		head, _ := buffered.Peek(len("\xff\xfe\x00\x00") * 2) // An error comes again at the next read.
		starts := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }
		for magic, tool := range map[string]string{"\x28\xb5\x2f\xfd": "zstdcat", "\xfd7zXZ": "xzcat", "PK\x03\x04": "unzip -p", "\x04\x22\x4d\x18": "lz4cat"} {
			if starts(magic) {
				return nil, fmt.Errorf("only gzip and bzip2 are unpacked; pipe it through %s", tool)
			}
		}
		switch wide := wideEncoding(head); {
		case starts("\x1f\x8b") && packings < mostPackings:
			unpacked, err := gzip.NewReader(buffered)
			if err != nil {
				return nil, fmt.Errorf("a damaged gzip file: %w", err)
			}
			source = unpacked
		case starts("BZh") && bytes.HasSuffix(head, []byte("1AY&")) && packings < mostPackings:
			source = bzip2.NewReader(buffered)
		case wide != nil:
			return bufio.NewReader(wide.NewDecoder().Reader(buffered)), nil
		default:
			return buffered, nil
		}
	}
}

// wideEncoding knows UTF-16 and UTF-32 by their mark, or by where ASCII leaves zero bytes in them.
// Zeros alone are the hole that is left when a log is truncated under its writer.
func wideEncoding(head []byte) encoding.Encoding {
	zeros := bytes.Clone(head)
	for i, b := range zeros {
		if b != 0 {
			zeros[i] = 'x'
		}
	}
	switch pattern := string(zeros); {
	case bytes.HasPrefix(head, []byte("\xff\xfe\x00\x00")), pattern == "x\x00\x00\x00x\x00\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(head, []byte("\x00\x00\xfe\xff")), pattern == "\x00\x00\x00x\x00\x00\x00x":
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(head, []byte("\xff\xfe")), pattern == "x\x00x\x00x\x00x\x00":
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case bytes.HasPrefix(head, []byte("\xfe\xff")), pattern == "\x00x\x00x\x00x\x00x":
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// fromCodePage reads the bytes that are not UTF-8 as Windows-1252, which at least keeps different names apart.
func fromCodePage(line string) string {
	var text strings.Builder
	for line != "" {
		c, size := utf8.DecodeRuneInString(line)
		if c == utf8.RuneError && size == 1 {
			c = charmap.Windows1252.DecodeByte(line[0])
		}
		text.WriteRune(c)
		line = line[size:]
	}
	return text.String()
}

func eachLine(text io.Reader, take func(line string, overlong bool)) error {
	var splitter lineSplitter
	lines := bufio.NewScanner(text)
	lines.Buffer(make([]byte, mostLineBytes), mostLineBytes)
	lines.Split(splitter.split)
	for lines.Scan() {
		take(lines.Text(), splitter.overlong)
		splitter.overlong = false
	}
	return lines.Err()
}

// lineSplitter ends lines at LF, CRLF or CR, and gives up on those that are too long without keeping them.
type lineSplitter struct {
	// overlong says that the line now being passed over, or just returned, was too long.
	overlong bool
}

func (s *lineSplitter) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexByte(data, '\n')
	if end < 0 {
		end = len(data)
	}
	if cr := bytes.IndexByte(data[:end], '\r'); cr >= 0 && cr < end-1 {
		end = cr
	}
	switch {
	case end < len(data):
		return end + 1, data[:end], nil
	case atEOF && len(data) > 0:
		return end, data, nil
	case len(data) >= mostLineBytes:
		// After a hole comes a whole line.
		if hole := len(data) - len(bytes.TrimLeft(data, "\x00")); hole > 0 {
			return hole, nil, nil
		}
		s.overlong = true
		return len(data), nil, nil
	}
	return 0, nil, nil
}
