// Package layeredfile reads layered models: the text (.lqn) and XML (.lqnx) formats
// of the LQNS solver, and Sluice's own YAML or JSON.
//
// Whatever would change the answer and cannot be modelled is refused by name and line.
// Only what tunes LQNS or asks it for output is skipped.
package layeredfile

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const maxFileBytes = 64 << 20

// ErrFleet reports a file that holds a fleet model.
var ErrFleet = errors.New("this is a fleet model, not a layered one")

// Load returns the contents of a file of a size that a model can have.
func Load(path string) ([]byte, error) {
	data, err := schemafile.Load(path)
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s: the file is larger than %d MiB", path, maxFileBytes>>20)
	}
	return data, err
}

var lqnStart = regexp.MustCompile(`^(\s|#.*\n|/\*(?s:.*?)\*/)*([GP][\s"#]|\$)`)

// Read reads and checks a model, and tells its format from its contents and name.
// Mistakes come as a [*schemafile.Error], and a fleet model as [ErrFleet].
func Read(name string, data []byte) (*sluicev1.LayeredModel, error) {
	text, extension := decodeText(data), strings.ToLower(filepath.Ext(name))
	switch {
	case strings.HasPrefix(strings.TrimSpace(text), "<"), extension == ".lqnx" && !lqnStart.MatchString(text):
		return build(name, text, readXML)
	case lqnStart.MatchString(text), extension == ".lqn", extension == ".in":
		return build(name, text, readLQN)
	case isFleet(text):
		return nil, ErrFleet
	}
	m := new(sluicev1.LayeredModel)
	if err := schemafile.Decode(name, data, m, func(mistakes *schemafile.Mistakes) { layereddef.Check(m, schemafile.Root(), mistakes) }); err != nil {
		return nil, err
	}
	return m, nil
}

func isFleet(text string) bool {
	if keys := schemafile.TopKeys([]byte(text)); slices.Contains(keys, "sites") || slices.Contains(keys, "classes") {
		return true
	}
	// Only the parser sees through an indented or merged top level, and it takes too long on a large file.
	const smallFileBytes = 1 << 20
	var top struct{ Sites, Classes yaml.Node }
	return len(text) <= smallFileBytes && yaml.Unmarshal([]byte(text), &top) == nil && (!top.Sites.IsZero() || !top.Classes.IsZero())
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "", "\x1a", "")

// decodeText reads UTF-16 and UTF-8, and takes anything else for Windows-1252.
func decodeText(data []byte) string {
	var decoded []byte
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe")), len(data) > 1 && data[1] == 0:
		decoded, _ = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder().Bytes(data)
	case bytes.HasPrefix(data, []byte("\xfe\xff")), len(data) > 1 && data[0] == 0:
		decoded, _ = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder().Bytes(data)
	case utf8.Valid(data):
		decoded = data
	default:
		decoded, _ = charmap.Windows1252.NewDecoder().Bytes(data)
	}
	if !bytes.ContainsAny(decoded, "\r\x1a") && !bytes.Contains(decoded, []byte("\ufeff")) {
		return string(decoded)
	}
	return lineEnds.Replace(string(decoded))
}
