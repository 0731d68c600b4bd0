package model

import (
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// ReadFile reads and validates a model in YAML or JSON.
// Mistakes in it come as an [*InvalidError], all at once, with file and line.
func ReadFile(path string) (*sluicev1.Model, error) {
	m := new(sluicev1.Model)
	return modelIfValid(m, schemafile.ReadFile(path, m, modelCheck{model: m}.run))
}

// Read is [ReadFile] for a file already in memory. The name labels its mistakes.
func Read(name string, data []byte) (*sluicev1.Model, error) {
	m := new(sluicev1.Model)
	return modelIfValid(m, schemafile.Decode(name, data, m, modelCheck{model: m}.run))
}

// ReadPartialFile is [ReadFile] for a model that agents' reports will complete. It may refer to
// sites, zones and resources that it does not declare, and leave out resources and demands.
func ReadPartialFile(path string) (*sluicev1.Model, error) {
	m := new(sluicev1.Model)
	return modelIfValid(m, schemafile.ReadFile(path, m, modelCheck{model: m, partial: true}.run))
}

func modelIfValid(m *sluicev1.Model, err error) (*sluicev1.Model, error) {
	if err != nil {
		return nil, asInvalidError(err)
	}
	return m, nil
}
