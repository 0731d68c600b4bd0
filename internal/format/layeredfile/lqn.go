package layeredfile

import (
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// lqnParser reads the text format. Lines mean nothing in it, so there is no place to resume
// after a mistake: from the first one on, the file seems to be at its end.
type lqnParser struct {
	*builder
	tokens []token
	// given holds the line of each list of values by phase, under its keyword and entry.
	given map[[2]string]int
}

var (
	refusedProcessors = map[string]string{"h": priorities, "p": priorities, "r": randomOrder, "c": groups}
	refusedTasks      = map[string]string{
		"h": priorities, "p": priorities, "P": polling, "b": bursty, "u": uniform, "S": semaphores, "Z": semaphores, "W": locks,
	}
	refusedEntryLines = map[string]string{
		"A": activityGraphs, "z": asynchronous, "F": forwarding, "a": openArrivals, "p": priorities,
		"P": semaphores, "V": semaphores, "R": locks, "U": locks, "W": locks, "X": locks,
	}
	refusedSections = map[string]string{"A": activityGraphs, "U": groups, "R": scripts, "C": scripts, "d": "delays between processors"}
)

func readLQN(b *builder, text string) {
	p := &lqnParser{builder: b, tokens: scan(b, text), given: map[[2]string]int{}}
	if p.accept("G") {
		p.accept(`"`)
		p.skipNumbers()
		p.expect(endOfList, "-1 to end the G section")
	}
	p.section("P", p.processorLine)
	p.section("T", p.taskLine)
	p.section("E", p.entryLine)
	if next := p.peek(); next.text != "" {
		p.unexpected(next, "the end of the file", refusedSections)
	}
}

func (p *lqnParser) peek() token {
	if len(p.mistakes) > 0 {
		return token{}
	}
	return p.tokens[0]
}

func (p *lqnParser) next() token {
	t := p.peek()
	if t.text != "" {
		p.tokens = p.tokens[1:]
	}
	return t
}

func (p *lqnParser) accept(text string) bool { return p.peek().text == text && p.next().text == text }

func (p *lqnParser) expect(text, wanted string) {
	if !p.accept(text) {
		p.unexpected(p.peek(), wanted, refusedSections)
	}
}

func (p *lqnParser) unexpected(t token, wanted string, refused map[string]string) {
	switch {
	case len(p.mistakes) > 0:
	case t.isScript():
		p.refuse(t.line, scripts, t.text)
	case refused[t.text] != "":
		p.refuse(t.line, refused[t.text], t.text)
	case t.text == "":
		p.failf(t.line, "the file ends where %s should be", wanted)
	default:
		p.failf(t.line, "expected %s, found %s", wanted, schemafile.Quote(t.text))
	}
}

func (p *lqnParser) skipNumbers() {
	for p.peek().isNumber() {
		p.next()
	}
}

func (p *lqnParser) name(what string) string {
	t := p.next()
	if t.text == "" || t.text == endOfList || t.text == `"` || t.isScript() {
		p.unexpected(t, what, nil)
	}
	return t.text
}

// number returns a word that stands for a number, or "1" after a mistake.
func (p *lqnParser) number(what string) (line int, text string) {
	t := p.next()
	if !t.isNumber() {
		p.unexpected(t, what, nil)
		return t.line, "1"
	}
	return t.line, t.text
}

func (p *lqnParser) nextAmount(what string) float64 {
	line, text := p.number(what)
	return p.amount(line, what, text)
}

func (p *lqnParser) nextCount(what string) *uint32 {
	line, text := p.number(what)
	return p.count(line, what, text)
}

// section ignores the count after the keyword, which files rarely keep right.
func (p *lqnParser) section(keyword string, line func(token)) {
	p.expect(keyword, "the "+keyword+" section")
	p.skipNumbers()
	for len(p.mistakes) == 0 && !p.accept(endOfList) {
		line(p.next())
	}
}

func (p *lqnParser) processorLine(keyword token) {
	if keyword.text != "p" {
		p.unexpected(keyword, "a processor (p) or -1", refusedSections)
		return
	}
	processor := p.addProcessor(keyword.line, p.name("a processor's name"))
	switch kind := p.next(); kind.text {
	case "f":
	case "i":
		processor.Kind = sluicev1.LayeredProcessor_KIND_DELAY
	case "s":
		processor.Kind = sluicev1.LayeredProcessor_KIND_PS
	default:
		p.unexpected(kind, "a kind of scheduling (f, s or i)", refusedProcessors)
	}
	p.skipNumbers() // The quantum, which only a simulator uses.
	for {
		switch {
		case p.accept("m"):
			processor.Servers = p.nextCount("a number of cores")
		case p.accept("i"):
			processor.Kind = sluicev1.LayeredProcessor_KIND_DELAY
		case p.accept("r"):
			processor.Replicas = p.nextCount("a number of replicas")
		case p.accept("R"):
			processor.Speed = p.speed(p.number("a speed"))
		default:
			return
		}
	}
}

func (p *lqnParser) taskLine(keyword token) {
	switch keyword.text {
	case "t":
		p.task(keyword.line)
	case "I", "O":
		f := fan{line: keyword.line, in: keyword.text == "I", caller: p.name("the calling task"), callee: p.name("the called task")}
		f.value = *p.nextCount("a fan-in or fan-out")
		p.fans = append(p.fans, f)
	default:
		p.unexpected(keyword, "a task (t), a fan-in (I), a fan-out (O) or -1", map[string]string{"g": groups, "T": semaphores})
	}
}

func (p *lqnParser) task(line int) {
	task, kind := p.addTask(line, p.name("a task's name")), p.next()
	switch kind.text {
	case "r", "n", "f":
	case "i":
		task.Unlimited = true
	default:
		p.unexpected(kind, "a kind of task (r, n, f or i)", refusedTasks)
	}
	for len(p.mistakes) == 0 && !p.accept(endOfList) {
		p.addEntry(p.peek().line, p.name("an entry's name or -1"))
	}
	task.Processor = p.name("the task's processor")
	var threads *uint32
	for {
		p.skipNumbers() // A priority, which means nothing to the kinds of scheduling that are read.
		switch option := p.peek(); {
		case p.accept("z"):
			task.ThinkTime = p.nextAmount("a think time")
		case p.accept("m"):
			threads = p.nextCount("a number of threads")
		case p.accept("i"):
			task.Unlimited = true
		case p.accept("r"):
			task.Replicas = p.nextCount("a number of replicas")
		case p.accept("q"):
			if p.nextAmount("a queue length") > 0 {
				p.refuse(option.line, boundedQueues, "q")
			}
		default:
			setThreads(task, threads, kind.text == "r")
			return
		}
	}
}

func (p *lqnParser) entryLine(keyword token) {
	switch keyword.text {
	case "s", "Z", "c", "f":
		p.phaseValues(keyword)
	case "y":
		at, to := p.entry(), p.name("the called entry")
		for i, mean := range p.byPhase() {
			at.phase = i
			p.addCall(keyword.line, at, to, mean)
		}
	case "i", "o":
		f := fan{line: keyword.line, in: keyword.text == "i", byEntries: true, caller: p.name("the calling entry"), callee: p.name("the called entry")}
		f.value = *p.nextCount("a fan-in or fan-out")
		p.fans = append(p.fans, f)
		p.expect(endOfList, "-1")
	case "M":
		p.entry()
		p.byPhase()
	case "H":
		p.histogram()
	default:
		p.unexpected(keyword, "a line about an entry (s, y, Z, c or f) or -1", refusedEntryLines)
	}
}

// histogram skips a request for output. A -1 after it is its own only if the section goes on.
func (p *lqnParser) histogram() {
	p.entry()
	for p.peek().isNumber() || p.peek().text != "" && p.peek().text[0] == ':' {
		p.next()
	}
	if p.peek().text == endOfList && p.tokens[1].text != "" {
		p.next()
	}
}

func (p *lqnParser) entry() place {
	line, name := p.peek().line, p.name("an entry's name")
	at, known := p.entries[name]
	if !known && len(p.mistakes) == 0 {
		p.failf(line, "entry %s belongs to no task", schemafile.Quote(name))
	}
	return at
}

// byPhase returns nothing after a mistake.
func (p *lqnParser) byPhase() []float64 {
	var values []float64
	for p.peek().isNumber() && len(values) < maxPhases {
		values = append(values, p.nextAmount("a phase's value"))
	}
	if !p.accept(endOfList) {
		p.unexpected(p.peek(), "-1 after the values of at most three phases", nil)
		return nil
	}
	return values
}

func (p *lqnParser) phaseValues(keyword token) {
	key := [2]string{keyword.text, p.peek().text}
	at := p.entry()
	for i, value := range p.byPhase() {
		if at.phase = i; value == 0 && keyword.text != "c" {
			continue
		}
		switch phase := p.phase(keyword.line, at); keyword.text {
		case "s":
			phase.Demand = value
		case "Z":
			phase.ThinkTime = value
		case "c":
			phase.Scv = &value
		case "f":
			if phase.ExactCalls = true; value != 1 {
				p.failf(keyword.line, "a phase's type must be 0 or 1, not %v", value)
			}
		}
	}
	if first := p.given[key]; first > 0 && len(p.mistakes) == 0 {
		p.failf(keyword.line, "the %s line of entry %s is already given on line %d", keyword.text, schemafile.Quote(key[1]), first)
	}
	p.given[key] = keyword.line
}
