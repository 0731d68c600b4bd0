package proxy

import (
	"errors"
	"net"
	"net/http"

	"google.golang.org/grpc/codes"
)

// statusCallerLeft stands in the log and the metrics for a response that nobody was left to take.
const statusCallerLeft = 499

// refusal is a reason for the proxy to answer a request itself.
type refusal int

const (
	badRequest refusal = iota
	notAllowed
	callerStalled
	headersTooLarge
	siteFailed
	noSites
	siteTimedOut
)

// The messages name no site or address, since anyone may read them.
var refusals = [...]struct {
	label   string
	status  int
	code    codes.Code
	message string
}{
	badRequest:      {"bad_request", http.StatusBadRequest, codes.Internal, "the request is malformed"},
	notAllowed:      {"not_allowed", http.StatusMethodNotAllowed, codes.Unimplemented, "CONNECT is not served"},
	callerStalled:   {"client_timeout", http.StatusRequestTimeout, codes.DeadlineExceeded, "the request's body stopped coming"},
	headersTooLarge: {"headers_too_large", http.StatusRequestHeaderFieldsTooLarge, codes.Internal, "the headers are too large for the site"},
	siteFailed:      {"site_failed", http.StatusBadGateway, codes.Unavailable, "the site could not be reached, or gave no proper answer"},
	noSites:         {"no_sites", http.StatusServiceUnavailable, codes.Unavailable, "no site is available"},
	siteTimedOut:    {"site_timeout", http.StatusGatewayTimeout, codes.Unavailable, "the site did not answer in time"},
}

// fail answers a request for which there is no response to pass on.
func (x *exchange) fail(_ http.ResponseWriter, _ *http.Request, err error) {
	switch bodyErr := x.body.failure(); {
	case isTimeout(bodyErr):
		x.refuse(callerStalled)
	case x.caller.gone():
		x.status = statusCallerLeft
		// One that has only stopped sending must not be told that all went well.
		panic(http.ErrAbortHandler)
	case bodyErr != nil:
		x.refuse(badRequest)
	case errors.Is(err, errHeadersTooLarge):
		x.refuse(headersTooLarge)
	case errors.Is(err, errNoSites):
		x.logFailure(err)
		x.refuse(noSites)
	case isTimeout(err):
		x.logFailure(err)
		x.refuse(siteTimedOut)
	default:
		x.logFailure(err)
		x.refuse(siteFailed)
	}
}

func (x *exchange) refuse(why refusal) {
	x.proxy.refusals[why].Add(1)
	w, answer := x.caller.writer, refusals[why]
	x.status = answer.status
	x.closeAfterIfNeeded()
	if !x.caller.grpc {
		http.Error(w, "sluice: "+answer.message, answer.status)
		return
	}
	w.Header().Set("Content-Type", grpcContentType)
	setGRPCStatus(w.Header(), answer.code, answer.message)
}

// logFailure writes at most a line a second. The metrics count them all.
func (x *exchange) logFailure(err error) {
	x.proxy.failureLog.Do(func() {
		log := x.proxy.options.Logger
		if x.site != nil {
			log = log.With("site", x.site.name)
		}
		log.Warn("a request failed", "class", x.class, "error", err)
	})
}

func isTimeout(err error) bool {
	failure, isNet := errors.AsType[net.Error](err)
	return isNet && failure.Timeout()
}
