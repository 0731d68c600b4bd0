package accesslog

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/sluice-lb/sluice/internal/measure/door"
)

// TCPLog is a line of HAProxy's that tells of a connection, which may carry any number of requests.
const TCPLog Skip = "a connection, not a request: use 'mode http' and 'option httplog'"

const millisecond = 1e-3

// haproxyTimers are %TR/%Tw/%Tc/%Tr/%Ta, in milliseconds. A phase that was not completed is -1.
type haproxyTimers struct{ request, queue, connect, response, active int }

// ParseHAProxy reads a line of HAProxy's 'option httplog' or 'option httpslog', such as
//
//	10.0.0.9:59266 [21/Dec/2026:07:07:52.460] www web/a 0/0/0/33/33 200 120 - - ---- 4/4/3/1/0 0/0 "GET /search HTTP/1.1"
//
// Whatever comes before it, such as a syslog header, is passed over, as is a line ending. The error is a [Skip].
func ParseHAProxy(line string) (Record, error) {
	began, rest, found := cutHAProxyDate(line)
	if !found {
		return Record{}, NotARequest
	}
	var r Record
	frontend, rest := cutWord(rest)
	route, rest := cutWord(rest)
	timerText, rest := cutWord(rest)
	r.Frontend = strings.TrimSuffix(frontend, "~") // which marks TLS
	if r.Backend, r.Server, found = strings.Cut(route, "/"); !found {
		return Record{}, NotARequest
	}
	var t [5]int
	if !splitNumbers(timerText, t[:]) {
		if splitNumbers(timerText, t[:3]) {
			return Record{}, TCPLog
		}
		return Record{}, Damaged
	}
	status, rest := cutWord(rest)
	code, err := strconv.Atoi(status)
	if err != nil {
		return Record{}, Damaged
	}
	r.Status = max(code, 0)
	if r.Termination, r.Retries, rest, found = cutHAProxyState(rest); !found {
		return Record{}, Damaged
	}
	// A quote within a captured header is escaped, so the first one opens the request.
	_, request, found := strings.Cut(rest, `"`)
	if !found {
		return Record{}, Damaged
	}
	request, _, _ = strings.Cut(request, `"`)
	r.Path = pathOfRequest(strings.TrimRight(request, "\r\n"))
	r.settleHAProxy(began, haproxyTimers{t[0], t[1], t[2], t[3], t[4]})
	return r, nil
}

// settleHAProxy works out the times and the outcome, once the other fields are known.
func (r *Record) settleHAProxy(began float64, t haproxyTimers) {
	cause, phase := byte('-'), byte('-')
	if len(r.Termination) >= 2 {
		cause, phase = r.Termination[0], r.Termination[1]
	}
	// <NOSRV>, <STATS>, <CACHE> and the like are HAProxy itself. A request that ends in a server's queue names it, but never reached it.
	if strings.HasPrefix(r.Server, "<") || phase == 'Q' || t.queue < 0 {
		r.Server = ""
	}
	sent, ended := max(t.request, 0)+max(t.queue, 0), t.active
	if r.Status == http.StatusSwitchingProtocols && t.response >= 0 {
		// What follows is a tunnel, however it ends.
		ended, cause = sent+max(t.connect, 0)+t.response, '-'
	}
	if r.Retries > 0 {
		// The time to connect then holds the earlier tries, which may have been at other servers.
		sent += max(t.connect, 0)
	}
	r.Queued = float64(max(t.queue, 0)) * millisecond
	r.Sent, r.Ended = began+float64(sent)*millisecond, began+float64(max(ended, sent))*millisecond
	switch {
	case cause == 'S', cause == 's', cause == 'D', cause == 'P' && phase == 'H':
		// The server broke off, timed out, went down, or gave a response that was refused.
		r.Outcome = door.Failed
	case cause == '-', cause == 'L':
		r.Outcome = outcomeOf(r.Status)
	default:
		// The client left or timed out, or HAProxy or its operator ended the request.
		r.Outcome = door.Abandoned
	}
}

// cutHAProxyDate finds the first date with milliseconds in brackets.
func cutHAProxyDate(line string) (seconds float64, rest string, found bool) {
	const length = len("21/Dec/2026:07:07:52.460")
	for {
		if _, line, found = strings.Cut(line, "["); !found || len(line) <= length {
			return 0, "", false
		}
		if line[length] != ']' {
			continue
		}
		if seconds, found = parseTime(commonLayout, line[:length]); found {
			return seconds, line[length+1:], true
		}
	}
}

// cutHAProxyState passes over the size and the cookies, which may hold spaces, to the termination state and the counts after it.
func cutHAProxyState(text string) (state string, retries int, rest string, found bool) {
	var counts [5]int
	for word, rest := cutWord(text); word != ""; word, rest = cutWord(rest) {
		if len(state) == len("----") && splitNumbers(word, counts[:]) {
			if retries = max(counts[4], 0); strings.Contains(word, "+") {
				retries = max(retries, 1) // It was redispatched.
			}
			return state, retries, rest, true
		}
		state = word
	}
	return "", 0, "", false
}

func cutWord(text string) (word, rest string) {
	for text != "" && text[0] == ' ' {
		text = text[1:]
	}
	word, rest, _ = strings.Cut(text, " ")
	return word, rest
}

// splitNumbers reads exactly len(into) whole numbers with slashes between them.
func splitNumbers(text string, into []int) bool {
	if strings.Count(text, "/") != len(into)-1 {
		return false
	}
	for i := range into {
		var part string
		part, text, _ = strings.Cut(text, "/")
		n, err := strconv.Atoi(part)
		if err != nil || n != int(int32(n)) {
			return false
		}
		into[i] = n
	}
	return true
}
