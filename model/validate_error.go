package model

import (
	"errors"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
)

// InvalidError lists what is wrong with a model.
type InvalidError struct {
	// Mistakes holds up to 1,000 mistakes, in the order of their lines.
	Mistakes []Mistake
	// Omitted counts those beyond that.
	Omitted int
}

// Mistake is one thing wrong with a model.
type Mistake struct {
	// File is empty for a model that came from no file.
	File string
	// Line counts from 1, and is 0 if unknown.
	Line int
	// Path is a place such as sites[2].resources[0].servers, or empty for the whole model.
	Path string
	// Message names the fault and, where it can, the fix.
	Message string
}

// Error gives each mistake a line of the form "file:line: path: message".
func (e *InvalidError) Error() string {
	list := schemafile.Error{Omitted: e.Omitted}
	for _, mistake := range e.Mistakes {
		list.Mistakes = append(list.Mistakes, schemafile.Mistake(mistake))
	}
	return list.Error()
}

// asInvalidError gives a list of mistakes its public type, and leaves other errors alone.
func asInvalidError(err error) error {
	list, ok := errors.AsType[*schemafile.Error](err)
	if !ok {
		return err
	}
	invalid := &InvalidError{Omitted: list.Omitted}
	for _, mistake := range list.Mistakes {
		invalid.Mistakes = append(invalid.Mistakes, Mistake(mistake))
	}
	return invalid
}
