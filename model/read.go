package model

import (
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// ReadFile reads and validates a model in YAML or JSON.
// Mistakes in it come as an [*InvalidError], all at once, with file and line.
func ReadFile(path string) (*sluicev1.Model, error) { return readFile(path, false) }

// Read is [ReadFile] for a file already in memory. The name labels its mistakes.
func Read(name string, data []byte) (*sluicev1.Model, error) { return read(name, data, false) }

// ReadPartialFile is [ReadFile] for a model that agents' reports will complete. It may refer to
// sites, zones and resources that it does not declare, and leave out resources and demands.
func ReadPartialFile(path string) (*sluicev1.Model, error) { return readFile(path, true) }

func readFile(path string, partial bool) (*sluicev1.Model, error) {
	data, err := schemafile.Load(path)
	if err != nil {
		return nil, err
	}
	return read(path, data, partial)
}

// listBounds are the limits that can be checked on a file's text. Only a field's name is known there,
// so each is the largest for any field of that name.
var listBounds = schemafile.Bounds{
	"sites": limitSites, "links": limitLinks, "routes": limitRoutes, "classes": limitClasses,
	"resources": limitResources, "background": limitBackground, "pools": limitPools,
	"tasks": max(limitTasks, limitLayeredTasks), "throughput_curve": limitCurve, "endpoints": limitReplicas,
}

func read(name string, data []byte, partial bool) (*sluicev1.Model, error) {
	m := new(sluicev1.Model)
	if err := listBounds.Decode(name, data, m, (&modelCheck{model: m, partial: partial}).run); err != nil {
		return nil, asInvalidError(err)
	}
	return m, nil
}
