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

var T = struct{ LeastShare, Waiting, Quick, Slack, LeastPart, Period, Raise, Extra, Vary, VaryFrom, Queue, Near float64 }{0.1, 2, 1, 1.5, 0.1, 7, 1.5, 0, 0.5, 1.3, 0.5, 1.25}

// server is what the rows say of one site, over the backend's classes.
type server struct {
	// share is of the backend's jobs, and size is 0 if the hints do not describe the site.
	share, size float64
	// service and trip are a job's mean times, and part is the share of the site's load that this backend of this door brings.
	service, trip, part float64
	// squares is the mean square of the service time if the site shares its processors, and otherwise 0.
	squares float64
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
	// A long queue at the door may mean that the limits are too low, so they give way to it.
	if excess := float64(b.Waiting)/float64(max(room, 1)) - T.Queue; excess > 0 {
		for i := range settings {
			settings[i].MaxConn = int(math.Ceil(float64(settings[i].MaxConn) * (1 + excess)))
		}
	}
	return scaled(settings)
}

func (s server) setting(b Backend, quickest float64) Setting {
	// A balancer uses any server that is idle, whatever its weight, so one that the plan spares must have none.
	if s.share < T.LeastShare/float64(len(b.Sites)) && (s.limited || s.dearness > T.Near && float64(b.Waiting) <= T.Waiting) {
		return Setting{}
	}
	weight := s.size / s.service * math.Pow(quickest/(s.service+s.trip), T.Quick)
	room := s.size * (1 + s.trip/s.service)
	if s.part < 0.9 {
		room = room*T.Slack*max(s.part, T.LeastPart) + T.Extra
	}
	if scv := s.squares/(s.service*s.service) - 1; scv > T.VaryFrom {
		room *= 1 + T.Vary*min(scv-1, 4)
	}
	// A site that is held to its size never shows that it has more.
	if b.Tick%int(T.Period) == 0 {
		room *= T.Raise
	}
	return Setting{Weight: weight, MaxConn: int(math.Ceil(room - 0.05))}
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
	return servers
}

func scaled(settings []Setting) []Setting {
	most := 0.0
	for _, s := range settings {
		most = max(most, s.Weight)
	}
	for i := range settings {
		settings[i].Weight /= most
	}
	return settings
}
