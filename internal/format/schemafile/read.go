package schemafile

import (
	"io"
	"os"

	"google.golang.org/protobuf/proto"
)

// ReadFile is [Decode] on a file. A file that cannot be read gives the system's error.
func ReadFile(path string, into proto.Message, check func(*Mistakes)) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return err
	}
	return Decode(path, data, into, check)
}

// Decode replaces a message with the YAML or JSON in data, and then runs check, which may be nil.
// It returns nil or an [*Error] whose mistakes carry the given file name.
//
// The check runs even if parts of the file were wrong, on as much as could be read:
// a misspelt field stands for the one suggested, and a bad number for 1.
func Decode(name string, data []byte, into proto.Message, check func(*Mistakes)) error {
	proto.Reset(into)
	root, fatal := parse(name, data)
	d := newDecoder()
	if fatal == nil {
		d.message(root, into.ProtoReflect(), Root())
		fatal = d.fatal
	}
	if fatal != nil {
		return (&Mistakes{list: []Mistake{*fatal}}).asError(name)
	}
	decoded := len(d.mistakes.list)
	if check != nil {
		check(&d.mistakes)
	}
	if found := d.mistakes.list[decoded:]; len(found) > 0 {
		locate(found, root, into.ProtoReflect().New())
	}
	return d.mistakes.asError(name)
}
