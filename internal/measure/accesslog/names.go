package accesslog

import (
	"fmt"
	"strings"
	"unicode"
)

// role is what a column says of a request.
type role int

const (
	startTime role = iota
	endTime
	// someTime is the start or the end: its name does not say which.
	someTime
	// date goes with a time of day.
	date
	server
	backend
	// serverTime is the time spent at each server that was tried, and totalTime that of the whole request.
	serverTime
	totalTime
	headerTime
	status
	// target is a path, a URL or a request line.
	target
	method
	flags
	roles
)

// Format is a kind of log.
type Format string

// The formats. JSON or CSV with nginx's or Envoy's own names for fields counts as theirs.
const (
	HAProxy Format = "HAProxy"
	Nginx   Format = "nginx"
	Envoy   Format = "Envoy"
	JSON    Format = "JSON"
	CSV     Format = "CSV"
)

// meaning is what a column's name says.
type meaning struct {
	role role
	// rank decides between columns of one role: the highest counts. It is 0 for a name that means nothing.
	rank int
	// unit is in seconds, or 0 if the name gives none.
	unit float64
	// owner is the balancer whose name this is, if it is only one's.
	owner Format
}

const (
	// Columns known by their looks outrank the vague names, and the user's word outranks all.
	vagueRank, looksRank, plainRank, chosenRank = 100, 200, 300, 400

	microsecond, nanosecond = 1e-6, 1e-9
)

// meanings has the names in lower case, without punctuation. Within a line, the first counts.
var meanings = func() map[string]meaning {
	all := map[string]meaning{}
	for _, group := range []struct {
		meaning
		names string
	}{
		{meaning{startTime, plainRank, 0, ""}, "sent sentat senttime start starttime started startedat starttimestamp begin began begintime requeststart arrival arrivaltime arrived"},
		{meaning{endTime, plainRank + 50, 1, Nginx}, "msec"},
		{meaning{endTime, plainRank, 0, ""}, "end endtime ended endedat endtimestamp finish finished finishedat finishtime completed completedat done"},
		{meaning{endTime, vagueRank, 0, Nginx}, "timeiso8601 timelocal"},
		{meaning{someTime, plainRank, 0, ""}, "timestamp time ts datetime timeutc timestamputc epoch unixtime t"},
		{meaning{date, plainRank, 0, ""}, "date day"},
		{meaning{server, plainRank + 50, 0, Nginx}, "upstreamaddr"},
		{meaning{server, plainRank + 40, 0, Envoy}, "upstreamhost"},
		{meaning{server, plainRank, 0, ""}, "upstreamaddress upstreamserver backendserver backendaddr upstream"},
		{meaning{server, vagueRank, 0, ""}, "site server srv endpoint instance pod node worker"},
		{meaning{backend, plainRank, 0, ""}, "backend backendname upstreamcluster proxyupstreamname upstreamname proxyhost cluster pool"},
		{meaning{serverTime, plainRank + 50, 1, Nginx}, "upstreamresponsetime urt"},
		{meaning{serverTime, plainRank, 0, ""}, "upstreamtime upstreamduration upstreamlatency backendtime servertime"},
		{meaning{totalTime, plainRank, 0, ""}, "duration latency responsetime elapsed elapsedtime timetaken took totaltime requestduration servicetime"},
		{meaning{totalTime, plainRank - 50, 0, ""}, "requesttime rt"},
		{meaning{headerTime, plainRank, 1, Nginx}, "upstreamheadertime uht"},
		{meaning{headerTime, plainRank, millisecond, Envoy}, "upstreamservicetime xenvoyupstreamservicetime"},
		{meaning{status, plainRank, 0, ""}, "status statuscode responsecode httpstatus responsestatus code upstreamstatus"},
		{meaning{target, plainRank, 0, ""}, "path requesturi requestpath xenvoyoriginpath request uri url requesturl route"},
		{meaning{method, plainRank, 0, ""}, "method requestmethod httpmethod"},
		{meaning{flags, plainRank, 0, Envoy}, "responseflags"},
	} {
		for _, name := range strings.Fields(group.names) {
			all[name] = group.meaning
			group.rank--
		}
	}
	return all
}()

var unitWords = []struct {
	unit  float64
	words []string
}{
	{millisecond, []string{"milliseconds", "millis", "msecs", "msec", "ms"}},
	{microsecond, []string{"microseconds", "micros", "usec", "us", "µs", "μs"}},
	{nanosecond, []string{"nanoseconds", "nanos", "ns"}},
	{1, []string{"seconds", "secs", "sec", "s"}},
}

// plainName lets Duration (ms), duration_ms and durationMs be one name.
func plainName(name string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsLetter(c) || unicode.IsDigit(c) {
			return unicode.ToLower(c)
		}
		return -1
	}, name)
}

func meaningOf(name string) meaning {
	plain := plainName(name)
	if m, known := meanings[plain]; known {
		return m
	}
	for _, u := range unitWords {
		for _, word := range u.words {
			stem, found := strings.CutSuffix(plain, word)
			if m, known := meanings[stem]; found && known && m.role.isTime() {
				m.unit = u.unit
				return m
			}
		}
	}
	if _, inner, nested := strings.Cut(name, "."); nested {
		m := meaningOf(inner)
		m.rank /= 2
		return m
	}
	return meaning{}
}

func (r role) isTime() bool { return r <= someTime || r >= serverTime && r <= headerTime }

// Fields gives meanings to columns whose own names have none, or the wrong one. The zero value gives none.
type Fields struct{ byColumn map[string]meaning }

// ParseFields reads rules of the form MEANING=COLUMN, such as duration_ms=lat.
func ParseFields(rules []string) (Fields, error) {
	f := Fields{map[string]meaning{}}
	for _, rule := range rules {
		name, column, _ := strings.Cut(rule, "=")
		m := meaningOf(name)
		if m.rank == 0 || plainName(column) == "" {
			return Fields{}, fmt.Errorf("%q: want MEANING=COLUMN, where MEANING is start, end, duration_s, duration_ms, server, backend, path or status", rule)
		}
		m.rank = chosenRank
		f.byColumn[plainName(column)] = m
	}
	return f, nil
}

func (f Fields) meaningOf(name string) meaning {
	if m, chosen := f.byColumn[plainName(name)]; chosen {
		return m
	}
	return meaningOf(name)
}
