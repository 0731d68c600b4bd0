package layeredfile

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

type xmlReader struct{ *builder }

var (
	refusedElements = map[string]string{
		"task-activities": activityGraphs, "entry-activity-graph": activityGraphs, "precedence": activityGraphs, "quorum": activityGraphs,
		"asynch-call": asynchronous, "forwarding": forwarding, "group": groups, "lqx": scripts, "slot": scripts,
		"spex-parameters": scripts, "spex-results": scripts, "spex-convergence": scripts,
	}
	refusedScheduling = map[string]string{
		"hol": priorities, "pp": priorities, "pri": priorities, "ps-hol": priorities, "ps-pp": priorities, "rand": randomOrder,
		"poll": polling, "burst": bursty, "uniform": uniform, "cfs": groups, "semaphore": semaphores, "rwlock": locks,
	}
	refusedAttributes = map[string]string{"semaphore": semaphores, "initially": semaphores, "rwlock": locks}
	// These describe, ask for output, or matter only to kinds of scheduling that are refused.
	skippedElements   = []string{"service-time-distribution", "queue-length-distribution", "plot-control", "service"}
	skippedAttributes = []string{
		"name", "description", "comment", "xml-debug", "lqn-schema-version", "lqncore-schema-version",
		"quantum", "priority", "max-service-time", "activity-graph", "type", "bound-to-entry",
	}
)

func readXML(b *builder, text string) {
	file := parseXML(b, text)
	if file == nil {
		return
	}
	if len(file.children) != 1 || file.children[0].name != "lqn-model" {
		b.failf(1, "expected one lqn-model element")
		return
	}
	r := xmlReader{b}
	r.finish(file.children[0], readers{"solver-params": r.parameters, "processor": r.processor})
}

// readers are by the name of the element that they read.
type readers map[string]func(*element)

// finish reads an element's children, and reports what nobody read.
func (r xmlReader) finish(e *element, children readers) {
	for _, name := range slices.Sorted(maps.Keys(e.attributes)) {
		if construct := refusedAttributes[name]; construct != "" {
			r.refuse(e.line, construct, name)
		} else if !slices.Contains(skippedAttributes, name) {
			r.failf(e.line, "unknown attribute %s of %s", schemafile.Quote(name), e.name)
		}
	}
	for _, child := range e.children {
		switch {
		case children[child.name] != nil:
			children[child.name](child)
		case strings.HasPrefix(child.name, "result-"), slices.Contains(skippedElements, child.name):
		case child.name == "task-activities" && len(child.children) == 0:
		case refusedElements[child.name] != "":
			r.refuse(child.line, refusedElements[child.name], child.name)
		default:
			r.failf(child.line, "unknown element %s in %s", schemafile.Quote(child.name), e.name)
		}
	}
}

func (r xmlReader) amountOf(e *element, attribute string) float64 {
	if text, present := e.take(attribute); present {
		return r.amount(e.line, attribute, text)
	}
	return 0
}

func (r xmlReader) countOf(e *element, attribute string) *uint32 {
	if text, present := e.take(attribute); present {
		return r.count(e.line, attribute, text)
	}
	return nil
}

// scheduling returns one of the known kinds, and the multiplicity unless that is infinite.
func (r xmlReader) scheduling(e *element, known ...string) (kind string, multiplicity *uint32, infinite bool) {
	kind = cmp.Or(e.text("scheduling"), "fcfs")
	if construct := refusedScheduling[kind]; construct != "" {
		r.refuse(e.line, construct, kind)
	} else if !slices.Contains(known, kind) {
		r.failf(e.line, "unknown scheduling %s of a %s", schemafile.Quote(kind), e.name)
	}
	if kind == "inf" || strings.HasPrefix(strings.ToLower(e.attributes["multiplicity"]), "inf") {
		e.take("multiplicity")
		return kind, nil, true
	}
	return kind, r.countOf(e, "multiplicity"), false
}

func (r xmlReader) parameters(e *element) {
	clear(e.attributes)
	r.finish(e, readers{"pragma": func(e *element) { r.pragma(e.line, e.text("param"), e.text("value")) }})
}

func (r xmlReader) processor(e *element) {
	p := r.addProcessor(e.line, e.text("name"))
	kind, cores, infinite := r.scheduling(e, "fcfs", "ps", "inf")
	if infinite {
		p.Kind = sluicev1.LayeredProcessor_KIND_DELAY
	} else if kind == "ps" {
		p.Kind = sluicev1.LayeredProcessor_KIND_PS
	}
	p.Servers, p.Replicas = cores, r.countOf(e, "replication")
	if speed, present := e.take("speed-factor"); present {
		p.Speed = r.speed(e.line, speed)
	}
	r.finish(e, readers{"task": func(e *element) { r.task(e, p.GetName()) }})
}

func (r xmlReader) task(e *element, processor string) {
	t := r.addTask(e.line, e.text("name"))
	kind, threads, infinite := r.scheduling(e, "fcfs", "ref", "inf")
	t.Processor, t.Unlimited, t.Replicas, t.ThinkTime = processor, infinite, r.countOf(e, "replication"), r.amountOf(e, "think-time")
	setThreads(t, threads, kind == "ref")
	if r.amountOf(e, "queue-length") > 0 {
		r.refuse(e.line, boundedQueues, "queue-length")
	}
	addFan := func(e *element, f fan) {
		f.line, f.value = e.line, *r.count(e.line, "value", e.text("value"))
		r.fans = append(r.fans, f)
		r.finish(e, nil)
	}
	r.finish(e, readers{
		"entry":   r.entry,
		"fan-out": func(e *element) { addFan(e, fan{caller: t.GetName(), callee: e.text("dest")}) },
		"fan-in":  func(e *element) { addFan(e, fan{caller: e.text("source"), callee: t.GetName(), in: true}) },
	})
}

func (r xmlReader) entry(e *element) {
	name := e.text("name")
	at := r.addEntry(e.line, name)
	if r.amountOf(e, "open-arrival-rate") > 0 {
		r.refuse(e.line, openArrivals, "open-arrival-rate")
	}
	r.finish(e, readers{"entry-phase-activities": func(e *element) {
		r.finish(e, readers{"activity": func(e *element) { r.activity(e, name, at) }})
	}})
}

func (r xmlReader) activity(e *element, entry string, at place) {
	number := e.text("phase")
	if at.phase = slices.Index([]string{"1", "2", "3"}, number); at.phase < 0 {
		r.failf(e.line, "phase must be 1, 2 or 3, not %s", schemafile.Quote(number))
		return
	}
	if first := r.lines[at]; first > 0 {
		r.failf(e.line, "phase %s is already given on line %d", number, first)
		return
	}
	phase := r.phase(e.line, at)
	phase.Demand, phase.ThinkTime = r.amountOf(e, "host-demand-mean"), r.amountOf(e, "think-time")
	if scv, present := e.take("host-demand-cvsq"); present {
		phase.Scv = new(r.amount(e.line, "host-demand-cvsq", scv))
	}
	switch order := e.text("call-order"); strings.ToUpper(order) {
	case "", "STOCHASTIC":
	case "DETERMINISTIC":
		phase.ExactCalls = true
	default:
		r.failf(e.line, "unknown call-order %s", schemafile.Quote(order))
	}
	r.finish(e, readers{"synch-call": func(e *element) { r.call(e, entry, at) }})
}

func (r xmlReader) call(e *element, from string, at place) {
	to := e.text("dest")
	r.addCall(e.line, at, to, r.amount(e.line, "calls-mean", e.text("calls-mean")))
	// Older files give the fans on each call.
	for _, attribute := range []string{"fanin", "fanout"} {
		if value := r.countOf(e, attribute); value != nil && *value > 1 {
			r.fans = append(r.fans, fan{line: e.line, caller: from, callee: to, in: attribute == "fanin", byEntries: true, value: *value})
		}
	}
	r.finish(e, nil)
}
