// Package steer turns a row of the table into the only two settings that a stock least-connections
// balancer has for a server: a weight and a limit on connections.
package steer

import (
	"math"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Backend is a set of servers that one door balances together.
type Backend struct {
	// Rows are those of the door's origin for the classes that use the backend.
	Rows []*sluicev1.Row
	// Sites are those that are up in it.
	Sites []string
	// ByConnections says that the balancer divides a server's connections by its weight, as leastconn
	// does. Otherwise a weight is a share of the requests.
	ByConnections bool
	// Rate is the jobs a second that this door sends through the backend.
	Rate float64
	// Waiting is how many jobs wait at the door just now, for want of a server under its limit.
	Waiting int
	// Alone says that the door sends these sites work through no other backend.
	Alone bool
	// Tick counts the times that the backend has been steered, once a second.
	Tick int
}

// Setting is for one site. A site with several servers shares it among them.
type Setting struct {
	// Weight is from 0 to 1, which is the greatest in the backend.
	Weight float64
	// MaxConn is 0 for no limit.
	MaxConn int
}

// These were tuned with tools/tune on random fleets.
const (
	// A site is a spare if the plan gives it under spareShare of an even share. A spare is left out if it
	// is dearer than the planned sites by spareDearness, until more than spareWaiting jobs wait at the door.
	spareShare, spareDearness, spareWaiting = 0.1, 1.1, 2
	// A backend that brings under soleUser of a site's load may use sharedSlack times its part of the site,
	// and at least leastPart. Holding each user to exactly its part would leave servers idle.
	soleUser, sharedSlack, leastPart = 0.9, 1.5, 0.1
	// On shared processors the limit grows by varietyRoom for each unit by which the jobs' scv exceeds 1, from leastVariety to mostVariety.
	varietyRoom, leastVariety, mostVariety = 0.5, 1.3, 5.0
	// A site that is held to its size never shows that it has more, so limits are raised one tick in raisePeriod.
	raisePeriod, raiseFactor = 7, 1.5
	// Limits give way to a queue at the door that is longer than this share of their sum.
	toleratedQueue = 0.5
	// A plan sorts classes among the sites if that makes their work sortingGain times less.
	sortingGain   = 1.1
	standbyWeight = 0.01
	// rounding keeps a limit that is whole but for noise from being rounded up.
	rounding  = 0.05
	mostConns = 1e6
)

// server is what the rows say of one site, over the backend's classes.
type server struct {
	// share is of the backend's jobs, and size is 0 if the hints do not describe the site.
	share, size float64
	// service and trip are a job's mean times, and part is the share of the site's load that this backend of this door brings.
	service, trip, part float64
	// squares is the mean square of the service time if the site shares its processors, and otherwise 0.
	squares float64
	// sorted is its share times the time of the jobs that the plan sends it, which may be the classes that suit it.
	sorted float64
	// dearness is its marginal delay over the mean of the plan's.
	dearness float64
	// limited says that it may have no more than its share.
	limited bool
}

// Settings returns one setting for each of the backend's sites, or nil if the rows say nothing of them.
func Settings(b Backend) []Setting {
	servers := describe(b)
	if !slices.ContainsFunc(servers, func(s server) bool { return s.share > 0 }) {
		return nil
	}
	settings := make([]Setting, len(servers))
	if !b.ByConnections || slices.ContainsFunc(servers, func(s server) bool { return s.share > 0 && s.size == 0 }) {
		for i, s := range servers {
			settings[i].Weight = s.share
		}
		return scaled(settings)
	}
	quickest := math.Inf(1)
	for _, s := range servers {
		if s.size > 0 {
			quickest = min(quickest, s.service+s.trip)
		}
	}
	room := 0
	for i, s := range servers {
		if s.size > 0 {
			settings[i] = s.setting(b, quickest)
			room += settings[i].MaxConn
		}
	}
	holdBack(servers, settings)
	keepAStandby(servers, settings)
	// A long queue at the door may mean that the limits are too low, so they give way to it.
	if excess := float64(b.Waiting)/float64(max(room, 1)) - toleratedQueue; excess > 0 {
		for i := range settings {
			settings[i].MaxConn = int(math.Ceil(float64(settings[i].MaxConn) * (1 + excess)))
		}
	}
	return scaled(settings)
}

func (s server) setting(b Backend, quickest float64) Setting {
	// A balancer uses any server that is idle, whatever its weight, so one that the plan spares must have none.
	spare := s.share < spareShare/float64(len(b.Sites))
	if spare && s.limited {
		// A probe gets its jobs in the ticks that raise limits, one at a time.
		if s.share == 0 || b.Tick%raisePeriod != 0 {
			return Setting{}
		}
		return Setting{Weight: s.size / s.service, MaxConn: 1}
	}
	if spare && s.dearness > spareDearness && b.Waiting <= spareWaiting {
		return Setting{}
	}
	weight := s.size / s.service * quickest / (s.service + s.trip)
	room := s.size * (1 + s.trip/s.service)
	if s.part < soleUser {
		room *= sharedSlack * max(s.part, leastPart)
	}
	if scv := s.squares/(s.service*s.service) - 1; scv > leastVariety {
		room *= 1 + varietyRoom*(min(scv, mostVariety)-1)
	}
	if b.Tick%raisePeriod == 0 {
		room *= raiseFactor
	}
	return Setting{Weight: weight, MaxConn: int(min(max(1, math.Ceil(room-rounding)), mostConns))}
}

// keepAStandby gives the cheapest spare one connection if a single site has all the weight. Should that
// one die, the balancer then has somewhere to send its retries before it is next steered.
func keepAStandby(servers []server, settings []Setting) {
	used, standby, weight := 0, -1, 0.0
	for i, s := range servers {
		if settings[i].Weight > 0 {
			used, weight = used+1, settings[i].Weight
		} else if s.size > 0 && !s.limited && (standby < 0 || s.dearness < servers[standby].dearness) {
			standby = i
		}
	}
	if used == 1 && standby >= 0 {
		settings[standby] = Setting{Weight: standbyWeight * weight, MaxConn: 1}
	}
}

// holdBack gives a site that may have no more than its share, such as one that is pinned, failing or new, no more than that of the weight.
func holdBack(servers []server, settings []Setting) {
	var free, freeShare float64
	for i, s := range servers {
		if !s.limited {
			free, freeShare = free+settings[i].Weight, freeShare+s.share
		}
	}
	for i, s := range servers {
		switch {
		case !s.limited:
		case freeShare == 0:
			settings[i].Weight = s.share
		default:
			settings[i].Weight = min(settings[i].Weight, free*s.share/freeShare)
		}
	}
}

func describe(b Backend) []server {
	servers, planned, usual := make([]server, len(b.Sites)), 0.0, 0.0
	rate := func(row *sluicev1.Row) float64 { return max(row.GetHints().GetRate(), 1e-9) }
	for _, row := range b.Rows {
		planned += rate(row)
	}
	for _, row := range b.Rows {
		for _, name := range b.Sites {
			usual += rate(row) / planned * row.GetWeights()[name] * row.GetHints().GetSites()[name].GetMarginalDelay()
		}
	}
	for i, name := range b.Sites {
		s, hinted := &servers[i], 0.0
		for _, row := range b.Rows {
			mix, share, hint := rate(row)/planned, row.GetWeights()[name], row.GetHints().GetSites()[name]
			s.share += mix * share
			q := hint.GetQueue()
			if q.GetServers() == 0 || q.GetServiceTime() <= 0 {
				continue
			}
			replicas := float64(max(1, q.GetReplicas()))
			s.size, s.limited = float64(q.GetServers())*replicas, s.limited || hint.MaxShare != nil
			s.service, s.trip, hinted = s.service+mix*q.GetServiceTime(), s.trip+mix*hint.GetRouteTime(), hinted+mix
			if q.SharedScv != nil {
				s.squares += mix * (1 + q.GetSharedScv()) * q.GetServiceTime() * q.GetServiceTime()
			}
			s.sorted += mix * share * q.GetServiceTime()
			s.dearness += mix * hint.GetMarginalDelay()
			part := mix
			if q.GetLoad() > 0 {
				part = share * rate(row) * q.GetServiceTime() / (q.GetLoad() * replicas)
			}
			s.part += part / max(1, row.GetHints().GetSchedulers())
		}
		if hinted > 0 {
			s.dearness /= hinted * usual
			s.service, s.trip, s.squares = s.service/hinted, s.trip/hinted, s.squares/hinted
		}
	}
	// One backend cannot sort its classes among the sites. Where the plan does, the backend needs its spares too.
	var sorted, mixed float64
	for _, s := range servers {
		sorted, mixed = sorted+s.sorted, mixed+s.share*s.service
	}
	for i := range servers {
		if mixed > sortingGain*sorted {
			servers[i].dearness = 0
		}
	}
	return servers
}

func scaled(settings []Setting) []Setting {
	most := 0.0
	for _, s := range settings {
		most = max(most, s.Weight)
	}
	if most == 0 {
		return nil
	}
	for i := range settings {
		settings[i].Weight /= most
	}
	return settings
}
