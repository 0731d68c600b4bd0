package auth

import (
	"sync"
	"time"
)

// The limits on requests, as docs/reference/limits.md lists them.
const (
	maxMessageBytes = 4 << 20
	// maxReportBytes is less because a decoded message can take a hundred times its size.
	maxReportBytes = 1 << 20
	// windowBytes is how much a peer may send ahead of what has been read.
	windowBytes    = 1 << 20
	maxHeaderBytes = 64 << 10
	maxStreams     = 10_000 // on one connection
	handshakeTime  = 30 * time.Second

	// maxReportRate, a second, is twice what the shortest interval of an agent gives.
	maxReportRate = 200
	// maxArrivalRate is for all the reporters of one origin together.
	maxArrivalRate = 20_000
	// maxSites bounds the names that reports may bring, since the optimizer forgets no site by itself.
	maxSites    = 20_000
	maxKeyBytes = 256
)

type reportKind uint8

const (
	ofSite reportKind = iota
	ofReporter
	ofOrigin
)

type reportKey struct {
	kind           reportKind
	site, reporter string
}

// reportCounts counts the reports of the current second, so it holds no more names than a second brings.
type reportCounts struct {
	mu     sync.Mutex
	since  time.Time
	counts map[reportKey]int
	sites  map[string]bool // all that were ever named
}

func (r *reportCounts) hasRoomFor(site string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sites[site] || len(site) > maxKeyBytes {
		return true
	}
	if len(r.sites) >= maxSites {
		return false
	}
	r.sites[site] = true
	return true
}

func (r *reportCounts) allow(now time.Time, key reportKey, limit int) bool {
	if len(key.site) > maxKeyBytes || len(key.reporter) > maxKeyBytes {
		key = reportKey{kind: key.kind} // The optimizer refuses such names.
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts == nil || now.Sub(r.since) >= time.Second {
		r.since, r.counts = now, make(map[reportKey]int, len(r.counts))
	}
	r.counts[key]++
	return r.counts[key] <= limit
}
