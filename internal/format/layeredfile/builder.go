package layeredfile

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	maxPhases   = 3
	maxMistakes = 100
)

// builder collects a model from one of the LQNS formats, with the line of each part.
type builder struct {
	model    *sluicev1.LayeredModel
	lines    map[place]int
	tasks    map[string]int
	entries  map[string]place
	mistakes []schemafile.Mistake
	// fans wait until every task and entry is known.
	fans []fan
}

// place is a part of the model, as the solver gives it for a fault.
type place struct {
	processor, task, entry, phase int
	field, key                    string
}

// fan is a fan-in or fan-out between two tasks, or between the tasks of two entries.
type fan struct {
	line           int
	caller, callee string
	in, byEntries  bool
	value          uint32
}

func build(name, text string, read func(*builder, string)) (*sluicev1.LayeredModel, error) {
	b := &builder{model: new(sluicev1.LayeredModel), lines: map[place]int{}, tasks: map[string]int{}, entries: map[string]place{}}
	if read(b, text); len(b.mistakes) == 0 {
		b.check()
	}
	if len(b.mistakes) == 0 {
		return b.model, nil
	}
	slices.SortStableFunc(b.mistakes, func(a, b schemafile.Mistake) int { return a.Line - b.Line })
	shown := b.mistakes[:min(len(b.mistakes), maxMistakes)]
	for i := range shown {
		shown[i].File = name
	}
	return nil, &schemafile.Error{Mistakes: shown, Omitted: len(b.mistakes) - len(shown)}
}

func (b *builder) check() {
	for _, f := range b.fans {
		b.setFan(f)
	}
	for _, fault := range layereddef.Model(b.model).Faults() {
		at := place{fault.Processor, fault.Task, fault.Entry, fault.Phase, fault.Field, fault.Key}
		line, known := b.lines[at]
		if !known {
			line = b.lines[place{at.processor, at.task, at.entry, -1, "", ""}]
		}
		b.failf(line, "%s", fault.Message)
	}
}

func (b *builder) failf(line int, format string, args ...any) {
	b.mistakes = append(b.mistakes, schemafile.Mistake{Line: line, Message: fmt.Sprintf(format, args...)})
}

// refuse reports a construct outside the feature set, and how the file spells it.
func (b *builder) refuse(line int, construct, spelling string) {
	b.failf(line, "not supported: %s (%s)", construct, schemafile.Quote(spelling))
}

const (
	activityGraphs = "activity graphs"
	asynchronous   = "asynchronous calls"
	forwarding     = "forwarding"
	openArrivals   = "open arrivals"
	priorities     = "priority scheduling"
	randomOrder    = "random scheduling"
	polling        = "polling"
	bursty         = "bursty reference tasks"
	uniform        = "uniform reference tasks"
	groups         = "fair-share groups"
	semaphores     = "semaphores"
	locks          = "read-write locks"
	boundedQueues  = "bounded queues"
	scripts        = "variables and scripts of SPEX and LQX"
)

// pragma refuses the pragmas that change the model. The rest choose among LQNS's approximations.
func (b *builder) pragma(line int, name, value string) {
	name, value = strings.ToLower(name), strings.ToLower(value)
	changes := []string{"processor", "processor-scheduling", "task-scheduling", "force-infinite"}
	if slices.Contains(changes, name) && !slices.Contains([]string{"default", "none", "no", "false"}, value) {
		b.refuse(line, "pragmas that override scheduling or threads", name+"="+value)
	}
}

func (b *builder) amount(line int, what, text string) float64 {
	x, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	switch {
	case strings.ContainsAny(text, "${"):
		b.refuse(line, scripts, text)
	case err != nil || !(x >= 0 && x <= math.MaxFloat64):
		b.failf(line, "%s must be a number that is not negative, not %s", what, schemafile.Quote(text))
	default:
		return x
	}
	return 1
}

func (b *builder) count(line int, what, text string) *uint32 {
	x := b.amount(line, what, text)
	if x < 1 || x > math.MaxInt32 || x != math.Trunc(x) {
		b.failf(line, "%s must be a whole number from 1 to %d, not %s", what, math.MaxInt32, schemafile.Quote(text))
		x = 1
	}
	return new(uint32(x))
}

func (b *builder) speed(line int, text string) *float64 {
	speed := b.amount(line, "a speed", text)
	if speed == 0 {
		b.failf(line, "a speed must be above 0")
	}
	return &speed
}

func (b *builder) addProcessor(line int, name string) *sluicev1.LayeredProcessor {
	b.lines[place{len(b.model.Processors), -1, -1, -1, "", ""}] = line
	p := &sluicev1.LayeredProcessor{Name: name, Kind: sluicev1.LayeredProcessor_KIND_FCFS}
	b.model.Processors = append(b.model.Processors, p)
	return p
}

func (b *builder) addTask(line int, name string) *sluicev1.LayeredTask {
	b.tasks[name] = len(b.model.Tasks)
	b.lines[place{-1, len(b.model.Tasks), -1, -1, "", ""}] = line
	t := &sluicev1.LayeredTask{Name: name}
	b.model.Tasks = append(b.model.Tasks, t)
	return t
}

// setThreads settles a task's kind. Unlimited threads win over a number.
func setThreads(t *sluicev1.LayeredTask, threads *uint32, reference bool) {
	switch {
	case reference && threads == nil:
		t.Population = new(uint32(1))
	case reference:
		t.Population = threads
	case !t.GetUnlimited():
		t.Threads = threads
	}
}

// addEntry adds to the last task.
func (b *builder) addEntry(line int, name string) place {
	t := len(b.model.Tasks) - 1
	task := b.model.Tasks[t]
	at := place{-1, t, len(task.Entries), -1, "", ""}
	task.Entries = append(task.Entries, &sluicev1.LayeredEntry{Name: name})
	b.entries[name], b.lines[at] = at, line
	return at
}

// phase returns a phase of an entry, adding those up to it.
func (b *builder) phase(line int, at place) *sluicev1.LayeredPhase {
	entry := b.model.Tasks[at.task].Entries[at.entry]
	for len(entry.Phases) <= at.phase {
		entry.Phases = append(entry.Phases, new(sluicev1.LayeredPhase))
	}
	if b.lines[at] == 0 {
		b.lines[at] = line
	}
	return entry.Phases[at.phase]
}

func (b *builder) addCall(line int, at place, to string, mean float64) {
	if mean == 0 {
		return
	}
	phase := b.phase(line, at)
	at.field, at.key = "calls", to
	if first := b.lines[at]; first > 0 {
		b.failf(line, "the calls to %s in phase %d are already given on line %d", schemafile.Quote(to), at.phase+1, first)
	}
	if phase.Calls == nil {
		phase.Calls = map[string]float64{}
	}
	phase.Calls[to], b.lines[at] = mean, line
}

func (b *builder) taskOf(f fan, name string) (index int, known bool) {
	kind := "task"
	if index, known = b.tasks[name]; f.byEntries {
		var at place
		at, known = b.entries[name]
		index, kind = at.task, "entry"
	}
	if !known {
		b.failf(f.line, "unknown %s %s", kind, schemafile.Quote(name))
	}
	return index, known
}

func (b *builder) setFan(f fan) {
	owner, ownerKnown := b.taskOf(f, f.caller)
	other, otherKnown := b.taskOf(f, f.callee)
	if !ownerKnown || !otherKnown {
		return
	}
	fans, field := &b.model.Tasks[owner].FanOut, "fan_out"
	if f.in {
		owner, other = other, owner
		fans, field = &b.model.Tasks[owner].FanIn, "fan_in"
	}
	key := b.model.Tasks[other].GetName()
	at := place{-1, owner, -1, -1, field, key}
	if old, set := (*fans)[key]; set && old != f.value {
		b.failf(f.line, "inconsistent %s: it is %d here and %d on line %d", strings.ReplaceAll(field, "_", "-"), f.value, old, b.lines[at])
		return
	}
	if *fans == nil {
		*fans = map[string]uint32{}
	}
	(*fans)[key], b.lines[at] = f.value, f.line
}
