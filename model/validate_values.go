package model

import (
	"math"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
)

// checkName reports whether a name is fit to be declared.
func (c *modelCheck) checkName(at *schemafile.Path, kind, name string) bool {
	switch {
	case fleet.CheckName(kind, name) == nil:
		return true
	case strings.TrimSpace(name) == "":
		c.mistakes.Addf(at, "a %s needs a name", kind)
	case name == fleet.Anywhere:
		c.mistakes.Addf(at, `"*" stands for every site and cannot name a %s`, kind)
	case len(name) > fleet.MaxNameBytes:
		c.mistakes.Addf(at, "%s is longer than %d bytes", schemafile.Quote(name), fleet.MaxNameBytes)
	default:
		c.mistakes.Addf(at, "%s is not valid UTF-8", schemafile.Quote(name))
	}
	return false
}

// checkNewName is checkName for a name that must be unique among those taken, to which it adds.
func (c *modelCheck) checkNewName(at *schemafile.Path, kind, name string, taken map[string]bool) bool {
	fit := c.checkName(at, kind, name)
	if fit && taken[name] {
		c.mistakes.Addf(at, "duplicate %s %s; rename or remove one", kind, schemafile.Quote(name))
		return false
	}
	if name != "" {
		taken[name] = true
	}
	return fit
}

func (c *modelCheck) noteFineness(x float64) { c.tooFine = c.tooFine || isTooFine(x) }

// checkAmount checks a time, rate, weight or price.
func (c *modelCheck) checkAmount(at *schemafile.Path, x float64) {
	c.noteFineness(x)
	switch {
	case x >= 0 && x <= limitMagnitude:
	case math.IsNaN(x) || math.IsInf(x, 0):
		c.mistakes.Addf(at, "%v is not a finite number", x)
	case x < 0:
		c.mistakes.Addf(at, "%v is negative; use 0 or more", x)
	default:
		c.mistakes.Addf(at, "%v is above the limit of %v", x, limitMagnitude)
	}
}

func (c *modelCheck) checkCount(at *schemafile.Path, n *uint32, least, most uint32) {
	if n != nil && (*n < least || *n > most) {
		c.mistakes.Addf(at, "%d is out of range; use %d to %d", *n, least, most)
	}
}

func (c *modelCheck) checkLength(at *schemafile.Path, n, most int) {
	if n > most {
		c.mistakes.Addf(at, "%d entries are above the limit of %d", n, most)
	}
}
