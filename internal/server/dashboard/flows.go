package dashboard

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
)

// mostNodes is how many names fit down one side of the diagram.
const mostNodes = 14

// diagram is the flows from origins to sites, grouped until they can be read.
type diagram struct {
	Origins []node `json:"origins,omitempty"`
	Sites   []node `json:"sites,omitempty"`
	Bands   []band `json:"bands,omitempty"`
}

type node struct {
	Label string `json:"label"`
	// Place is the site or zone, and empty for the rest lumped together.
	Place string  `json:"place"`
	Rate  float64 `json:"rate"`
}

// band joins two nodes, by index.
type band struct {
	From int     `json:"from"`
	To   int     `json:"to"`
	Rate float64 `json:"rate"`
}

// diagram shows one class or all, and the flows that touch one place or all. In a large fleet
// the sites outside that place are grouped by zone.
func (s *sample) diagram(class, place string) diagram {
	group, inside := map[string]string{}, map[string]bool{}
	for _, site := range s.Sites {
		inside[site.Name] = place != "" && (site.Name == place || site.Zone == place)
		group[site.Name] = site.Name
		if len(s.Sites) > mostNodes && site.Zone != "" && !inside[site.Name] {
			group[site.Name] = site.Zone
		}
	}
	pairs, sent, received := map[[2]string]float64{}, map[string]float64{}, map[string]float64{}
	for _, flow := range s.flows {
		if (class == "" || flow.Class == class) && (place == "" || inside[flow.Origin] || inside[flow.Site]) {
			from, to := cmp.Or(group[flow.Origin], flow.Origin), cmp.Or(group[flow.Site], flow.Site)
			pairs[[2]string{from, to}] += flow.Rate
			sent[from] += flow.Rate
			received[to] += flow.Rate
		}
	}
	origins, originOf := nodesOf(sent)
	sites, siteOf := nodesOf(received)
	rates := map[[2]int]float64{}
	for pair, rate := range pairs {
		rates[[2]int{originOf[pair[0]], siteOf[pair[1]]}] += rate
	}
	d := diagram{Origins: origins, Sites: sites}
	for ends, rate := range rates {
		d.Bands = append(d.Bands, band{ends[0], ends[1], rate})
	}
	slices.SortFunc(d.Bands, func(a, b band) int { return cmp.Or(a.From-b.From, a.To-b.To) })
	return d
}

// nodesOf keeps the busiest places, in order of name so that they stay put, and lumps the rest.
func nodesOf(rates map[string]float64) (nodes []node, index map[string]int) {
	places := slices.SortedFunc(maps.Keys(rates), func(a, b string) int { return cmp.Or(cmp.Compare(rates[b], rates[a]), cmp.Compare(a, b)) })
	kept := len(places)
	if kept > mostNodes {
		kept = mostNodes - 1
	}
	slices.Sort(places[:kept])
	index = map[string]int{}
	for i, place := range places {
		if i < kept {
			nodes = append(nodes, node{Label: place, Place: place})
		} else if i == kept {
			nodes = append(nodes, node{Label: fmt.Sprintf("%d others", len(places)-kept)})
		}
		index[place] = len(nodes) - 1
		nodes[len(nodes)-1].Rate += rates[place]
	}
	return nodes, index
}
