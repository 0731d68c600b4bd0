package schemafile

import (
	"bytes"
	"io"
	"os"

	"google.golang.org/protobuf/proto"
)

// ReadFile is [Decode] on a file. A file that cannot be read gives the system's error.
func ReadFile(path string, into proto.Message, check func(*Mistakes)) error {
	data, err := Load(path)
	if err != nil {
		return err
	}
	return Decode(path, data, into, check)
}

// Load returns the contents of a file, or just enough of a file that is too large for [Decode] to refuse it.
func Load(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	var data bytes.Buffer
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		data.Grow(int(min(info.Size(), maxFileBytes+1)) + bytes.MinRead)
		_, err = data.ReadFrom(io.LimitReader(f, maxFileBytes+1))
		return data.Bytes(), err
	}
	return io.ReadAll(io.LimitReader(f, maxFileBytes+1))
}

// Decode replaces a message with the YAML or JSON in data, and then runs check, which may be nil.
// It returns nil or an [*Error] whose mistakes carry the given file name.
//
// The check runs even if parts of the file were wrong, on as much as could be read:
// a misspelt field stands for the one suggested, and a bad number for 1.
func Decode(name string, data []byte, into proto.Message, check func(*Mistakes)) error {
	return Bounds(nil).Decode(name, data, into, check)
}

func (b Bounds) decode(name string, data []byte, into proto.Message, inPieces bool) (*decoder, *Mistake) {
	proto.Reset(into)
	doc, fatal := b.parse(name, data, inPieces)
	if fatal != nil {
		return nil, fatal
	}
	d := newDecoder(doc)
	d.message(doc.root, into.ProtoReflect(), Root())
	return d, d.fatal
}

// Decode is the package's [Decode] within the bounds.
func (b Bounds) Decode(name string, data []byte, into proto.Message, check func(*Mistakes)) error {
	d, fatal := b.decode(name, data, into, true)
	if fatal == errNeedsWhole {
		d, fatal = b.decode(name, data, into, false)
	}
	if fatal != nil {
		return (&Mistakes{list: []Mistake{*fatal}}).asError(name)
	}
	decoded := len(d.mistakes.list)
	if check != nil {
		check(&d.mistakes)
	}
	if found := d.mistakes.list[decoded:]; len(found) > 0 {
		locate(found, d.document, into.ProtoReflect().New())
	}
	return d.mistakes.asError(name)
}
