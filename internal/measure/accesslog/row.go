package accesslog

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/sluice-lb/sluice/internal/measure/door"
)

const (
	badTime     Skip = "its time cannot be read"
	badDuration Skip = "its duration cannot be read"

	// statusClientLeft is nginx's.
	statusClientLeft = 499
)

func (l *layout) cell(cells []string, r role) string {
	if c := &l.columns[r]; c.rank > 0 && c.index < len(cells) && cells[c.index] != "-" {
		return cells[c.index]
	}
	return ""
}

func (l *layout) timeText(cells []string, r role) string {
	text := l.cell(cells, r)
	if day := l.cell(cells, date); day != "" && strings.Contains(text[:min(len(text), len("12:"))], ":") {
		return day + " " + text
	}
	return text
}

func (l *layout) duration(cells []string, r role) (seconds float64, ok bool) {
	return l.columns[r].watch.read(l.cell(cells, r))
}

// read appends a record for each server that a row's request was sent to. stamp is the row's own time.
func (l *layout) read(cells []string, into []Record) (records []Record, stamp float64, err error) {
	stamp, ok := l.columns[l.stamp].clock.read(l.timeText(cells, l.stamp))
	if !ok {
		return into, 0, badTime
	}
	request, verb := l.request(cells)
	total, totalKnown := l.total(cells, stamp)
	records, atServers, err := l.tries(cells, request, total, totalKnown, into)
	if err != nil {
		return into, 0, err
	}
	tries := records[len(into):]
	total = max(total, atServers)
	start := stamp
	if l.atEnd {
		start -= total
	}
	// The rest of the time went to the client: before the first try if it had a body to send, and otherwise after the last.
	if verb == http.MethodPost || verb == http.MethodPut || verb == http.MethodPatch {
		start += total - atServers
	}
	for i := range tries {
		tries[i].Sent += start
		tries[i].Ended += start
	}
	if last := &tries[len(tries)-1]; last.Status == http.StatusSwitchingProtocols {
		handshake, known := l.columns[headerTime].watch.read(lastTry(l.cell(cells, headerTime)))
		if !known {
			return into, 0, Tunnel
		}
		last.Ended, last.Outcome = last.Sent+handshake, door.Succeeded
	}
	return records, stamp, nil
}

// request reads all but the servers and the times.
func (l *layout) request(cells []string) (r Record, verb string) {
	r = Record{Backend: l.cell(cells, backend), Termination: l.cell(cells, flags)}
	text, verb := l.cell(cells, target), l.cell(cells, method)
	if first, _, isLine := strings.Cut(text, " "); isLine && !strings.HasPrefix(text, "/") {
		verb, r.Path = first, pathOfRequest(text)
	} else {
		r.Path = pathOfTarget(text)
	}
	code := lastTry(l.cell(cells, status))
	if len(code) > len("200") && !isDigits(code[:len("200")+1]) {
		code = code[:len("200")] // as in 200 OK, or a spreadsheet's 200.0
	}
	if isDigits(code) {
		r.Status, _ = strconv.Atoi(code)
	}
	r.Outcome = outcomeOf(r.Status)
	if code == "0" || r.Status == statusClientLeft {
		r.Outcome = door.Abandoned
	}
	for flag := range strings.SplitSeq(r.Termination, ",") {
		switch flag {
		case "UF", "UC", "UR", "UT", "URX", "UPE", "UMSDR":
			r.Outcome = door.Failed
			return r, verb
		case "DC", "DR", "DPE", "DT":
			r.Outcome = door.Abandoned
		}
	}
	return r, verb
}

// total is the time of the whole request.
func (l *layout) total(cells []string, stamp float64) (seconds float64, known bool) {
	if l.has(totalTime) {
		return l.duration(cells, totalTime)
	}
	if !l.has(startTime) || !l.has(endTime) {
		return 0, false
	}
	other := endTime
	if l.stamp == endTime {
		other = startTime
	}
	seconds, known = l.columns[other].clock.read(l.timeText(cells, other))
	if seconds -= stamp; other == startTime {
		seconds = -seconds
	}
	if !known || seconds < 0 {
		return 0, false
	}
	return seconds, true
}

// tries appends the records, with times that count from the first one's start, and returns their sum.
func (l *layout) tries(cells []string, request Record, total float64, totalKnown bool, into []Record) (records []Record, sum float64, err error) {
	servers, times := l.cell(cells, server), l.cell(cells, serverTime)
	if !l.has(serverTime) {
		servers = lastTry(servers)
	}
	for try := 0; ; try++ {
		r, took, failed := request, "", false
		r.Server, servers, failed = cutTry(servers)
		took, times, _ = cutTry(times)
		r.Server, r.Retries, r.Repeat = strings.TrimPrefix(r.Server, "tcp://"), try, try > 0
		seconds, known := l.columns[serverTime].watch.read(took)
		switch {
		case isAbsent(r.Server):
			r.Server, seconds = "", 0
		case !known && (!totalKnown || !isAbsent(took)):
			return into, 0, badDuration
		case !known && servers == "":
			seconds = max(0, total-sum)
		}
		if l.owner == Nginx && r.Status == http.StatusBadGateway && seconds <= millisecond && !strings.Contains(r.Server, ":") {
			r.Server = "" // With no server up, nginx logs the name of the group.
		}
		if servers != "" {
			if r.Status, r.Outcome = 0, door.Succeeded; failed {
				r.Outcome = door.Failed
			}
		}
		r.Sent, r.Ended, sum = sum, sum+seconds, sum+seconds
		if into = append(into, r); servers == "" {
			return into, sum, nil
		}
	}
}

// cutTry takes the first of one of nginx's lists, in which a comma follows a try that failed, and a colon an internal redirect.
func cutTry(list string) (first, rest string, failed bool) {
	if strings.IndexByte(list, ' ') < 0 {
		return list, "", false
	}
	first, rest, failed = strings.Cut(list, ", ")
	if before, _, redirected := strings.Cut(first, " : "); redirected {
		return before, list[len(before)+len(" : "):], false
	}
	return first, rest, failed
}

func lastTry(list string) (last string) {
	for list != "" {
		last, list, _ = cutTry(list)
	}
	return last
}
