package attach

import (
	"errors"
	"math"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/sluice-lb/sluice/internal/measure/accesslog"
	"github.com/sluice-lb/sluice/internal/measure/door"
)

const (
	maxDatagramBytes = 64 << 10
	// receiveBufferBytes is asked of the kernel, which may give less. It holds the lines of a burst.
	receiveBufferBytes = 8 << 20
	// maxHeld bounds the requests that are kept in memory, here and again in the replay. Further ones count as lost.
	maxHeld = 500_000
	// longestRequest, in seconds, is more than HAProxy's timeouts allow an ordinary request.
	longestRequest = 24 * 3600
	// clockMemory is the seconds for which a reading of the log's clock counts, and the longest delay that is believed of a line.
	clockMemory = 5.0
)

// request is a line of the log. Its times are on our clock.
type request struct {
	backend       int // an index of Options.Backends
	server, class string
	sent, ended   float64
	queued        float64
	outcome       door.Outcome
	// failed is as the client saw it, whoever was at fault.
	failed, timedOutInQueue bool
	// upgraded went on as a tunnel, such as a websocket.
	upgraded bool
}

// inbox takes the log in as fast as it comes, and keeps it for the next round.
type inbox struct {
	backends []string
	classes  door.Classes

	mu       sync.Mutex // guards the fields below
	clock    logClock
	requests []request
	lines    LineCounts
}

// LineCounts say what became of the datagrams.
type LineCounts struct {
	// Used tell of requests to the attached backends, and Other of anything else, such as health checks.
	Used, Other uint64
	// Unreadable are damaged, and Dropped came when too many were held.
	Unreadable, Dropped uint64
}

// receive runs until the connection is closed.
func (in *inbox) receive(conn net.PacketConn, now func() float64) {
	if udp, ok := conn.(*net.UDPConn); ok {
		_ = udp.SetReadBuffer(receiveBufferBytes)
	}
	datagram := make([]byte, maxDatagramBytes)
	for {
		n, _, err := conn.ReadFrom(datagram)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil {
			in.add(string(datagram[:n]), now())
		}
	}
}

func (in *inbox) add(line string, now float64) {
	record, err := accesslog.ParseHAProxy(line)
	backend := slices.Index(in.backends, record.Backend)
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case errors.Is(err, accesslog.Damaged), record.Ended-record.Sent+record.Queued > longestRequest:
		in.lines.Unreadable++
	case err != nil || backend < 0:
		in.lines.Other++
	case len(in.requests) >= maxHeld:
		in.lines.Dropped++
	default:
		in.lines.Used++
		ended := in.clock.translate(record.Ended, now)
		r := request{
			backend: backend, server: strings.Clone(record.Server), class: in.classes.Of(record.Path),
			sent: ended - (record.Ended - record.Sent), ended: ended, queued: record.Queued, outcome: record.Outcome,
			failed: record.Outcome != door.Succeeded, timedOutInQueue: strings.HasPrefix(record.Termination, "sQ"),
			upgraded: record.Status == http.StatusSwitchingProtocols,
		}
		if r.class == door.DefaultClass {
			r.class = in.backends[backend]
		}
		in.requests = append(in.requests, r)
	}
}

func (in *inbox) take() ([]request, LineCounts) {
	in.mu.Lock()
	defer in.mu.Unlock()
	requests := in.requests
	in.requests = make([]request, 0, len(requests))
	return requests, in.lines
}

// logClock relates the log's clock, which is in some time zone and may step, to ours, which only runs on.
// A line is sent as its request ends, so the one that came quickest gives the offset.
type logClock struct {
	// The greatest offsets in this period of clockMemory, and in the one before.
	latest, previous float64
	period           float64
	set              bool
}

// translate returns when a request ended, given its time in the log and when its line came.
func (c *logClock) translate(logged, received float64) float64 {
	offset, period := logged-received, math.Floor(received/clockMemory)
	switch {
	case !c.set || period > c.period+1:
		c.previous, c.latest = offset, offset
	case period > c.period:
		c.previous, c.latest = c.latest, offset
	}
	c.latest, c.period, c.set = max(c.latest, offset), period, true
	ended := logged - max(c.latest, c.previous)
	if ended < received-clockMemory {
		return received // It is from the other side of a step.
	}
	return ended
}
