// Package output keeps proxies in step with the published table. Each package below it knows one kind of proxy.
package output

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// The table is looked at every poll, and the model, which costs more, every refresh.
	poll, refresh = 50 * time.Millisecond, time.Second
	// addressWait is how long after a start an output waits for agents to report the addresses of the stored
	// table's sites. Without them, the first sites to report would get everyone's work.
	addressWait = 10 * time.Second
)

// Output hands tables to one kind of proxy.
type Output interface {
	// Update is called whenever the table or the fleet has changed, and never with a nil table.
	Update(*sluicev1.Table, Fleet) error
	// NeedsAddresses says that the proxy knows no site but from [Fleet.Endpoints].
	NeedsAddresses() bool
}

// Work is a class, or one of its tasks.
type Work struct{ Class, Task string }

// Fleet is what a table does not say.
type Fleet struct {
	// Endpoints is the addresses of each site.
	Endpoints map[string][]string
	// Able is the sites that can run each kind of work.
	Able map[Work][]string
	// FirstTask is by class, for those that have tasks. Only calls to it are arrivals.
	FirstTask map[string]string
}

// Source is an optimizer, as outputs see it.
type Source struct {
	// Table returns the table in force, as the same pointer until it is replaced, or nil.
	Table func() *sluicev1.Table
	// Declared is the model file, or nil, and Live returns the fleet as it is now.
	Declared *sluicev1.Model
	Live     func() *sluicev1.Model
	// Logger may be nil.
	Logger *slog.Logger
}

// Follow updates an output until ctx ends.
func (s Source) Follow(ctx context.Context, output Output) {
	f := follower{output: output, log: cmp.Or(s.Logger, slog.New(slog.DiscardHandler)), started: time.Now(), fleet: describe(s.Declared, nil)}
	ticker := time.NewTicker(poll)
	defer ticker.Stop()
	for described := (time.Time{}); ; {
		if table := s.Table(); table != f.table || time.Since(described) >= refresh {
			described = time.Now()
			f.update(table, describe(s.Live(), f.fleet.Endpoints))
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

type follower struct {
	output  Output
	log     *slog.Logger
	started time.Time

	table   *sluicev1.Table
	fleet   Fleet
	serving bool // the output has been given a table
}

func (f *follower) update(table *sluicev1.Table, targets Fleet) {
	changed := table != f.table || !reflect.DeepEqual(targets, f.fleet)
	f.table, f.fleet = table, targets
	if table == nil || f.serving && !changed {
		return
	}
	if f.serving = f.serving || !f.output.NeedsAddresses() || addressed(table, targets) || time.Since(f.started) > addressWait; f.serving {
		if err := f.output.Update(table, targets); err != nil {
			f.log.Error("proxies may have missed a table", "error", err)
		}
	}
}

func addressed(table *sluicev1.Table, targets Fleet) bool {
	for _, row := range table.GetRouting() {
		for site := range row.GetWeights() {
			if len(targets.Endpoints[site]) == 0 {
				return false
			}
		}
	}
	return true
}

// describe keeps the known addresses of sites that the model leaves out, since the table may still use them.
func describe(model *sluicev1.Model, known map[string][]string) Fleet {
	targets := Fleet{Endpoints: map[string][]string{}, Able: map[Work][]string{}, FirstTask: map[string]string{}}
	maps.Copy(targets.Endpoints, known)
	for _, site := range model.GetSites() {
		if len(site.GetEndpoints()) > 0 {
			targets.Endpoints[site.GetName()] = site.GetEndpoints()
		}
	}
	for _, class := range model.GetClasses() {
		tasks := fleet.Tasks(class)
		targets.FirstTask[class.GetName()] = tasks[0].GetName()
		for _, task := range tasks {
			work := Work{Class: class.GetName(), Task: task.GetName()}
			for _, site := range model.GetSites() {
				if _, able := fleet.DemandsAt(task.GetDemands(), site); able {
					targets.Able[work] = append(targets.Able[work], site.GetName())
				}
			}
			slices.Sort(targets.Able[work])
		}
	}
	return targets
}
