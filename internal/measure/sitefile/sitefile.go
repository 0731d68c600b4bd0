// Package sitefile reads the file that describes a site to its agent, and follows its changes.
package sitefile

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/agent"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/measure/observe"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Read reads a site file in YAML or JSON. The error lists all its mistakes, with their lines.
func Read(path string) (*sluicev1.SiteFile, error) {
	file := new(sluicev1.SiteFile)
	err := schemafile.ReadFile(path, file, func(mistakes *schemafile.Mistakes) {
		observe.Check(file, mistakes)
		_, err := agent.New(file, agent.Options{})
		if all, ok := err.(interface{ Unwrap() []error }); ok {
			for _, err := range all.Unwrap() {
				if mistake, ok := errors.AsType[*agent.Mistake](err); ok {
					mistakes.Missingf(place(mistake.Path), "%s", mistake.Problem)
				}
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return file, nil
}

func place(steps []string) *schemafile.Path {
	at := schemafile.Root()
	for i, step := range steps {
		switch index, err := strconv.Atoi(step); {
		case i > 0 && steps[i-1] == "demands":
			at = at.Key(step)
		case err == nil:
			at = at.Index(index)
		default:
			at = at.Field(step)
		}
	}
	return at
}

// Follow reads the file at each tick until ctx ends, and passes on every good version that differs
// from the one in use. Reading afresh, unlike watching an inode, survives renames and swapped links.
func Follow(ctx context.Context, path string, inUse *sluicev1.SiteFile, ticks <-chan time.Time, log *slog.Logger, declare func(*sluicev1.SiteFile) error) {
	previous, complaint := inUse, ""
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		file, err := Read(path)
		// Half of a file that is being written can be valid, so a version must be seen twice.
		if err == nil && proto.Equal(file, previous) && !proto.Equal(file, inUse) {
			if err = declare(file); err == nil {
				inUse = file
				log.Info("site file reloaded", "file", path)
			}
		}
		previous = file
		switch {
		case err == nil:
			complaint = ""
		case err.Error() != complaint:
			complaint = err.Error()
			log.Error("keeping the last good site file", "error", err)
		}
	}
}
