// Package offline learns a fleet from access logs, with the learner that the optimizer runs live.
//
// A [Study] reads each log once, and sorts the jobs of them all by time. It then passes over them to
// find the stretches that the logs cover, to count the arrivals, and to replay them to the learner.
// What the learner believes four fifths of the way through is tested on the rest.
package offline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/measure/accesslog"
	"github.com/sluice-lb/sluice/internal/measure/door"
)

// mostLanes bounds the combinations of log, backend, class, stem and server, and mostServers the names of servers.
const mostLanes, mostServers = 200_000, 5_000

// Why a request that was read is not learnt from.
const (
	otherBackend = "of another backend"
	notForwarded = "with no server, such as the balancer's own answers"
	badName      = "with a name that a model cannot hold"
	strayTime    = "far in time from all the others"
	stream       = "open for so long as to be a stream, or stuck"
	sameLog      = "in a log that was given twice"
)

// InputError is a fault of the logs or the options, and not of the machine.
type InputError struct{ error }

func (e InputError) Unwrap() error { return e.error }

// Options say how to read the logs, and what model to make of them.
type Options struct {
	Log     accesslog.Options
	Classes door.Classes
	// ClassNames are those in Classes. One that no request has gets a note.
	ClassNames []string
	Origin     string
	// Backends are those to learn. Empty means all.
	Backends []string
	// Peak gives the model the arrival rates of the busiest interval, in place of the mean ones.
	Peak bool
	// ClocksDiffer replays each log as a door of its own, which is less exact but needs no agreement within a second.
	ClocksDiffer bool
}

// Study learns one fleet from any number of logs. Close it to free its temporary file.
type Study struct {
	options Options
	jobs    spool
	logs    []*logFile
	lanes   []*lane
	byKey   map[laneKey]uint32
	servers map[string]bool
	stems   stems
	strands []*strand
	// durations are those of each kind's jobs, and backends all that were met.
	durations map[kind]*histogram
	backends  map[string]bool
	leftOut   map[string]int
	notes     []string
}

type logFile struct {
	LogReport
	// print is the same for logs with the same jobs.
	print     [2]uint64
	duplicate bool
}

// kind is a class as the options have it, within one backend.
type kind struct{ backend, rule string }

type laneKey struct {
	log *logFile
	kind
	stem, server string
}

func (k laneKey) hasValidNames() bool {
	return (k.server == "" || fleet.CheckName("site", k.server) == nil) && (k.backend == "" || fleet.CheckName("class", k.backend+"/"+k.rule) == nil)
}

// lane stands for all that some jobs have in common, so that a job is small.
type lane struct {
	laneKey
	durations *histogram
	// The rest is known once every log has been read.
	longest float64
	class   string
	strand  *strand
	census
}

// New returns a study with no logs yet.
func New(options Options) *Study {
	return &Study{
		options: options, jobs: spool{batchSize: batchJobs}, byKey: map[laneKey]uint32{}, servers: map[string]bool{}, stems: stems{},
		durations: map[kind]*histogram{}, backends: map[string]bool{}, leftOut: map[string]int{},
	}
}

// Close frees the temporary file.
func (s *Study) Close() { s.jobs.close() }

// Read takes in one log. They may come in any order.
func (s *Study) Read(ctx context.Context, name string, source io.Reader) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	log := &logFile{}
	summary, err := accesslog.Read(stoppable{ctx, source}, s.options.Log, func(r accesslog.Record) {
		if err := s.add(log, &r); err != nil {
			stop(err)
		}
	})
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil {
		return InputError{fmt.Errorf("%s: %w", name, err)}
	}
	log.LogReport = logReport(name, summary)
	if i := slices.IndexFunc(s.logs, func(other *logFile) bool { return other.print == log.print }); i >= 0 && log.print != [2]uint64{} {
		log.duplicate = true
		log.Notes = append(log.Notes, fmt.Sprintf("it has the same requests as %q, and was left out", s.logs[i].Name))
	}
	s.logs = append(s.logs, log)
	return nil
}

type stoppable struct {
	ctx context.Context
	io.Reader
}

func (s stoppable) Read(into []byte) (int, error) {
	if err := s.ctx.Err(); err != nil {
		return 0, err
	}
	return s.Reader.Read(into)
}

func (s *Study) add(log *logFile, r *accesslog.Record) error {
	if r.Server != "" && !s.backends[r.Backend] && len(s.backends) < mostServers {
		s.backends[strings.Clone(r.Backend)] = true
	}
	switch {
	case len(s.options.Backends) > 0 && !slices.Contains(s.options.Backends, r.Backend):
		s.leftOut[otherBackend]++
		return nil
	case r.Server == "" && r.Outcome != door.Failed && r.Queued == 0:
		// One that found no server, or gave up waiting for one, is demand all the same.
		s.leftOut[notForwarded]++
		return nil
	}
	key := laneKey{log, kind{r.Backend, s.options.Classes.Of(r.Path)}, s.stems.of(r.Path, r.Status < http.StatusBadRequest), r.Server}
	id, known := s.byKey[key]
	if !known && len(s.lanes) >= mostLanes/2 {
		key.stem = ""
		id, known = s.byKey[key]
	}
	if !known {
		if !key.hasValidNames() {
			s.leftOut[badName]++
			return nil
		}
		if len(s.lanes) >= mostLanes || !s.servers[key.server] && len(s.servers) >= mostServers {
			return errTooVaried
		}
		id = s.addLane(key)
	}
	j := job{sent: r.Sent, took: float32(r.Ended - r.Sent), lane: id, outcome: uint8(r.Outcome), repeat: r.Repeat}
	if r.Server != "" {
		s.lanes[id].durations.add(float64(j.took))
	}
	log.print[0] += math.Float64bits(j.sent)
	log.print[1] += uint64(math.Float32bits(j.took)) + 1
	return s.jobs.add(j)
}

var errTooVaried = InputError{errors.New("the logs name too many servers or backends; choose some with --backend, or check that the server's field is not the client's")}

func (s *Study) addLane(key laneKey) uint32 {
	// Each name would otherwise keep its whole line in memory.
	key.backend, key.stem, key.server = strings.Clone(key.backend), strings.Clone(key.stem), strings.Clone(key.server)
	if s.durations[key.kind] == nil {
		s.durations[key.kind] = new(histogram)
	}
	id := uint32(len(s.lanes))
	s.lanes, s.byKey[key], s.servers[key.server] = append(s.lanes, &lane{laneKey: key, durations: s.durations[key.kind]}), id, true
	return id
}

func (s *Study) notef(format string, args ...any) {
	s.notes = append(s.notes, fmt.Sprintf(format, args...))
}

// nothingToLearn explains logs that gave no job.
func (s *Study) nothingToLearn() error {
	var why strings.Builder
	for _, log := range s.logs {
		for _, skipped := range log.Skipped {
			fmt.Fprintf(&why, "\n  %s", skipped.In(log.Name))
		}
		if log.Requests == 0 && len(log.Skipped) == 0 {
			fmt.Fprintf(&why, "\n  %q has no lines of requests", log.Name)
		}
	}
	for _, left := range tallies(s.leftOut) {
		fmt.Fprintf(&why, "\n  left out %s %s", Count(left.Requests, "request"), left.Reason)
	}
	if !slices.ContainsFunc(s.logs, func(log *logFile) bool {
		return log.Requests > 0 || slices.ContainsFunc(log.Skipped, func(s Skipped) bool { return s.Reason != string(accesslog.NotARequest) })
	}) {
		why.WriteString("\nWant HAProxy's 'option httplog', an access log of nginx or Envoy, or CSV with a header such as start,server,duration_ms." +
			"\nFor a layout of nginx's that is not found by itself, give --nginx-format.")
	}
	return InputError{fmt.Errorf("the logs have no request that was sent to a server:%s", why.String())}
}

func (s *Study) checkBackends() error {
	for _, name := range s.options.Backends {
		if known := slices.Sorted(maps.Keys(s.backends)); !s.backends[name] && len(known) > 0 {
			if known = slices.DeleteFunc(known, func(name string) bool { return name == "" }); len(known) == 0 {
				return InputError{errors.New("--backend: the logs name no backends")}
			}
			return InputError{fmt.Errorf("--backend %q: the logs have only %s", name, quoteSome(known))}
		}
	}
	return nil
}

// quoteSome lists names, but not a great many.
func quoteSome(names []string) string {
	const most = 10
	var quoted []string
	for _, name := range names[:min(len(names), most)] {
		quoted = append(quoted, fmt.Sprintf("%q", name))
	}
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(quoted, ", "), len(names)-most)
	}
	return cmp.Or(strings.Join(quoted, ", "), "none")
}
