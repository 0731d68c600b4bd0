package fleet

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

const (
	// Anywhere is the key that matches every site, and so is nothing's name.
	Anywhere = "*"
	// MaxNameBytes bounds a name.
	MaxNameBytes = 256
)

// CheckName is the rule for the name of a site, a class or whatever else is called what.
func CheckName(what, name string) error {
	if strings.TrimSpace(name) == "" || name == Anywhere || len(name) > MaxNameBytes || !utf8.ValidString(name) {
		return fmt.Errorf("a %s needs a name of up to %d bytes of UTF-8, other than %q", what, MaxNameBytes, Anywhere)
	}
	return nil
}
