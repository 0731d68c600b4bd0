// Package accesslog reads balancers' access logs: for each request, which server it was sent to, when,
// and when and how it ended.
//
// [Read] takes a whole log and finds its format. HAProxy's lines have one fixed form ([ParseHAProxy]).
// Every other format is cut into the cells of a table, whose columns are known by their names or,
// failing that, by what a sample of them looks like. One routine then turns rows into records.
package accesslog

import (
	"net/http"
	"strings"

	"github.com/sluice-lb/sluice/internal/measure/door"
)

// Record is one request at one server. Its strings share the memory of the line that it came from.
type Record struct {
	// Frontend and Backend are HAProxy's. Another balancer's cluster or upstream is a Backend.
	Frontend, Backend string
	// Server is empty for a request that was sent to none.
	Server string
	// Sent is when it left the balancer's queue for the server, and Ended when the server was done with it,
	// in seconds since 1970. A time that names no zone, as HAProxy's does not, is read as UTC.
	Sent, Ended float64
	// Queued is the seconds for which it waited at the balancer before it was sent.
	Queued float64
	// Path has no scheme, host or query. It is empty if the log gives none.
	Path string
	// Status is 0 if there was no response.
	Status int
	// Termination is HAProxy's termination state, or Envoy's response flags.
	Termination string
	// Retries counts the tries that came before this one.
	Retries int
	// Repeat says that the request's earlier tries have Records of their own, so that this is no new arrival.
	Repeat  bool
	Outcome door.Outcome
}

// Skip is the reason for which a line gives no Record. It is the only error that the parsers return.
type Skip string

func (s Skip) Error() string { return string(s) }

// The reasons that all formats share.
const (
	NotARequest Skip = "not a request"
	Damaged     Skip = "cut short or damaged"
	Tunnel      Skip = "a tunnel, such as a websocket"
)

// outcomeOf judges a request that was answered.
func outcomeOf(status int) door.Outcome {
	if status >= http.StatusInternalServerError || status == http.StatusTooManyRequests {
		return door.Failed
	}
	return door.Succeeded
}

// pathOfRequest takes a request line, such as GET /search?q=1 HTTP/1.1, which may have been cut short.
func pathOfRequest(request string) string {
	_, target, _ := strings.Cut(request, " ")
	target, _, _ = strings.Cut(target, " ")
	return pathOfTarget(target)
}

// pathOfTarget also takes the absolute form, in which HAProxy logs HTTP/2 requests.
func pathOfTarget(target string) string {
	target, _, _ = strings.Cut(target, "?")
	if strings.HasPrefix(target, "/") {
		return target
	}
	_, hostAndPath, absolute := strings.Cut(target, "://")
	if !absolute {
		return ""
	}
	if slash := strings.IndexByte(hostAndPath, '/'); slash >= 0 {
		return hostAndPath[slash:]
	}
	return "/"
}
