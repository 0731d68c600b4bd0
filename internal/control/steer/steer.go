// Package steer turns a row of the table into the only two settings that a stock least-connections
// balancer has for a server: a weight and a limit on connections.
package steer

import (
	"math"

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

// Settings returns one setting for each of the backend's sites, or nil if the rows say nothing of them.
func Settings(b Backend) []Setting {
	settings, most := make([]Setting, len(b.Sites)), 0.0
	for i, site := range b.Sites {
		for _, row := range b.Rows {
			settings[i].Weight += row.GetWeights()[site] * math.Max(row.GetHints().GetRate(), 1e-9)
		}
		most = max(most, settings[i].Weight)
	}
	if most == 0 {
		return nil
	}
	for i := range settings {
		settings[i].Weight /= most
	}
	return settings
}
