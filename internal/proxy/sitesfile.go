package proxy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/sluice-lb/sluice/internal/format/yamlfile"
)

const maxSitesFileBytes = 1 << 20

// SitesFile is a YAML file that maps each site's name to an address or a list of them.
type SitesFile struct {
	path    string
	targets []Target // the last good ones
	stale   atomic.Bool
}

// OpenSitesFile reads the file, and returns what it lists now.
func OpenSitesFile(path string) (*SitesFile, []Target, error) {
	f := &SitesFile{path: path}
	var err error
	f.targets, err = f.parse(yamlfile.Read(path, maxSitesFileBytes))
	return f, f.targets, err
}

// Stale says that the file has changed to something unusable. It is false for nil.
func (f *SitesFile) Stale() bool { return f != nil && f.stale.Load() }

// Follow calls apply with each good version until ctx ends. At ticks, a version counts once it has been
// seen twice running, since it may be half written. On a signal it counts at once, changed or not.
func (f *SitesFile) Follow(ctx context.Context, ticks <-chan time.Time, signals <-chan os.Signal, log *slog.Logger, apply func([]Target)) {
	var before []byte
	var settled bool
	for {
		asked := false
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		case <-signals:
			asked = true
		}
		text, err := yamlfile.Read(f.path, maxSitesFileBytes)
		changed := !bytes.Equal(text, before)
		if before = text; !asked && (changed || settled) {
			settled = !changed
			continue
		}
		settled = true
		targets, err := f.parse(text, err)
		wasStale := f.stale.Swap(err != nil)
		if err != nil {
			log.Error("keeping the last good sites", "error", err)
		} else if asked || wasStale || !slices.Equal(targets, f.targets) {
			f.targets = targets
			apply(targets)
			log.Info("sites reloaded", "file", f.path, "addresses", len(targets))
		}
	}
}

func (f *SitesFile) parse(text []byte, readErr error) ([]Target, error) {
	if readErr != nil {
		return nil, readErr
	}
	targets, err := parseSites(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.path, err)
	}
	return targets, nil
}

func parseSites(text []byte) (targets []Target, err error) {
	fields, err := yamlfile.Parse(text)
	if err != nil {
		return nil, err
	}
	for _, field := range fields {
		values := []*yaml.Node{field.Value}
		if field.Value.Kind == yaml.SequenceNode {
			values = field.Value.Content
		}
		for _, value := range values {
			address, err := yamlfile.Text(value)
			if err != nil {
				return nil, fmt.Errorf("line %d: site %q: want HOST:PORT, or a list of them", value.Line, field.Name)
			}
			target, err := newTarget(field.Name, address)
			if err != nil {
				return nil, fmt.Errorf("line %d: site %q: %w", value.Line, field.Name, err)
			}
			targets = append(targets, target)
		}
	}
	if len(targets) == 0 {
		return nil, errors.New("there are no sites; want lines such as \"web1: 10.0.0.1:8000\"")
	}
	return targets, nil
}
