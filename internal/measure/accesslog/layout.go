package accesslog

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// nginxFields is what an nginx log_format needs beyond the default.
const nginxFields = `msec=$msec request_time=$request_time upstream_addr="$upstream_addr" upstream_response_time="$upstream_response_time"`

// layout says where a table's rows have what, and how it is written.
type layout struct {
	columns [roles]column
	owner   Format
	// stamp is the role of the time from which the others are reckoned, and atEnd says which end of the request it is.
	stamp        role
	atEnd        bool
	wholeSeconds bool
}

type column struct {
	meaning
	index int
	clock clock
	watch stopwatch
}

func (l *layout) has(r role) bool { return l.columns[r].rank > 0 }

// width is how many cells a row needs.
func (l *layout) width() (cells int) {
	for i := range l.columns {
		cells = max(cells, l.columns[i].index+1)
	}
	return cells
}

func (l *layout) offer(index int, m meaning) {
	if m.rank > l.columns[m.role].rank {
		l.columns[m.role] = column{meaning: m, index: index}
	}
}

// layoutByNames takes each role from the column with the best name for it.
func layoutByNames(names []string, fields Fields) *layout {
	l := &layout{}
	for i, name := range names {
		l.offer(i, fields.meaningOf(name))
	}
	for _, c := range l.columns {
		if c.rank > 0 {
			l.owner = cmp.Or(l.owner, c.owner)
		}
	}
	if l.has(serverTime) && l.columns[serverTime].owner == Nginx {
		l.owner = Nginx
	}
	if l.has(date) && !l.has(startTime) && !l.has(endTime) && !l.has(someTime) {
		l.columns[someTime], l.columns[date] = l.columns[date], column{}
	}
	return l
}

// findLayout returns a Skip if the table lacks something.
func (t *table) findLayout() (*layout, error) {
	l := new(*t.named)
	if t.format == Nginx && !t.byLooks {
		l.owner = Nginx
	}
	if t.byLooks {
		t.offerByLooks(l)
	}
	if t.format == CSV && !l.has(server) {
		// A table that someone made for the purpose may well call its servers backends or hosts.
		l.columns[server], l.columns[backend] = l.columns[backend], column{}
		if i := slices.IndexFunc(t.names, func(name string) bool { return plainName(name) == "host" }); i >= 0 {
			l.offer(i, meaning{role: server, rank: 1})
		}
	}
	t.chooseStamp(l)
	if err := t.lacking(l); err != nil {
		return nil, err
	}
	for _, r := range []role{serverTime, totalTime, headerTime} {
		if l.has(r) {
			l.columns[r].watch = t.stopwatchFor(l, r)
		}
	}
	l.atEnd = l.stamp == endTime || l.stamp == someTime && l.owner == Nginx
	if l.stamp == someTime && l.owner == "" {
		t.guessWhichEnd(l)
	}
	if l.wholeSeconds {
		t.log.note("times are in whole seconds, so requests were spread over each second in the order of their lines, and concurrencies are rough; " +
			map[Format]string{Nginx: "add $msec to log_format", Envoy: "log %START_TIME% as it is", "": "log milliseconds"}[l.owner])
	}
	if l.owner == Nginx && !l.has(serverTime) {
		t.log.note("there is only one duration, which includes slow clients if it is $request_time; log both that and $upstream_response_time")
	}
	return l, nil
}

// chooseStamp finds each time's clock, forgets the columns that have none, and picks the first with fractions of a second.
func (t *table) chooseStamp(l *layout) {
	// A few times may all end in .000 by chance. Many were padded on their way here.
	const fewTimes = 20
	l.stamp = roles
	for _, r := range []role{startTime, endTime, someTime} {
		if !l.has(r) {
			continue
		}
		var values []string
		for _, row := range t.sample {
			if text := l.timeText(row.cells, r); !isAbsent(text) {
				values = append(values, text)
			}
		}
		c, found := clockFor(values, l.columns[r].unit)
		if !found {
			l.columns[r] = column{}
			continue
		}
		l.columns[r].clock = c
		whole := !slices.ContainsFunc(values, func(text string) bool {
			seconds, ok := c.read(text)
			return ok && !isWhole(seconds) || len(values) < fewTimes && strings.Contains(text, ".000")
		})
		if l.stamp == roles || l.wholeSeconds && !whole {
			l.stamp, l.wholeSeconds = r, whole
		}
	}
}

// lacking names what must be added to the log, in the words of the balancer that wrote it.
func (t *table) lacking(l *layout) error {
	noTime, noServer := l.stamp == roles, !l.has(server)
	noDuration := !l.has(serverTime) && !l.has(totalTime) && (!l.has(startTime) || !l.has(endTime))
	switch {
	case !noTime && !noServer && !noDuration:
		return nil
	case t.format != CSV && !l.has(target) && (noServer || noDuration):
		return NotARequest
	}
	var lacks, add []string
	need := func(missing bool, what string, by map[Format]string) {
		if missing {
			lacks, add = append(lacks, what), append(add, by[l.owner])
		}
	}
	need(noServer, "server", map[Format]string{Nginx: "$upstream_addr", Envoy: "%UPSTREAM_HOST%", "": "server"})
	need(noDuration, "duration", map[Format]string{Nginx: "$upstream_response_time", Envoy: "%DURATION%", "": "duration_ms"})
	need(noTime, "time that can be read", map[Format]string{Nginx: "$msec", Envoy: "%START_TIME%", "": "start (as 2026-03-01T12:00:00.250Z)"})
	advice := fmt.Sprintf("no %s: add %s", strings.Join(lacks, " or "), strings.Join(add, " and "))
	switch {
	case t.format == Nginx:
		return Skip(fmt.Sprintf("%s; the best end for log_format is '%s'", advice, nginxFields))
	case l.owner == "" && t.format == JSON:
		advice += " (from nginx $upstream_addr, $upstream_response_time and $msec; from Envoy %UPSTREAM_HOST%, %DURATION% and %START_TIME%)"
	}
	return Skip(advice + ", or say which field it is with --field")
}
