package sizing

import (
	"errors"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// The limits of a valid problem, as docs/reference/sizing.md lists them.
const (
	limitPopulation = 100_000
	limitServers    = 10_000
	// limitRouted is lower because visits come from a dense linear system.
	limitRouted       = 2_000
	smallest, largest = 1e-12, 1e12
	// typingTolerance lets 0.333 stand for a third.
	typingTolerance = 5e-3
)

// ErrInvalid matches every error that is the fault of a problem, a goal or an option.
var ErrInvalid = errors.New("invalid sizing question")

type invalidError struct{ error }

func (e invalidError) Unwrap() []error { return []error{ErrInvalid, e.error} }

func invalid(err error) error {
	if err == nil {
		return nil
	}
	return invalidError{err}
}

// ReadFile reads and validates a problem in YAML or JSON. Its error lists all mistakes, with their lines.
func ReadFile(path string) (*sluicev1.SizingProblem, error) {
	problem := new(sluicev1.SizingProblem)
	if err := schemafile.ReadFile(path, problem, checkOf(problem)); err != nil {
		return nil, invalid(err)
	}
	return problem, nil
}

type problemCheck struct {
	*schemafile.Mistakes
	problem *sluicev1.SizingProblem
	index   map[string]int
}

func checkOf(problem *sluicev1.SizingProblem) func(*schemafile.Mistakes) {
	return func(mistakes *schemafile.Mistakes) {
		c, root := problemCheck{mistakes, problem, map[string]int{}}, schemafile.Root()
		if n := problem.GetPopulation(); n < 1 || n > limitPopulation {
			c.Addf(root.Field("population"), "must be from 1 to %d jobs", limitPopulation)
		}
		if n := len(problem.GetServers()); n < 1 || n > limitServers {
			c.Addf(root.Field("servers"), "list from 1 to %d servers", limitServers)
			return
		}
		routed := isRouted(problem)
		for i, server := range problem.GetServers() {
			c.server(i, server, routed)
		}
		if routed && c.transitions() {
			c.circulation()
		}
		c.question()
	}
}

func serverPath(i int) *schemafile.Path { return schemafile.Root().Field("servers").Index(i) }

func (c problemCheck) within(at *schemafile.Path, value, low, high float64) bool {
	ok := value >= low && value <= high
	if !ok {
		c.Addf(at, "must be from %g to %g, not %g", low, high, value)
	}
	return ok
}

func (c problemCheck) positive(at *schemafile.Path, value float64) {
	if value <= 0 {
		c.Addf(at, "needs a value above 0")
		return
	}
	c.within(at, value, smallest, largest)
}

func (c problemCheck) server(i int, server *sluicev1.SizedServer, routed bool) {
	at := serverPath(i)
	if _, taken := c.index[server.GetName()]; taken {
		c.Addf(at.Field("name"), "another server is named %s", schemafile.Quote(server.GetName()))
	} else if strings.TrimSpace(server.GetName()) == "" {
		c.Addf(at.Field("name"), "a server needs a name")
	} else {
		c.index[server.GetName()] = i
	}
	if server == nil {
		return
	}
	if server.Visits != nil || !routed {
		c.positive(at.Field("visits"), server.GetVisits())
	}
	c.positive(at.Field("unit_cost"), server.GetUnitCost())
	if server.CostExponent != nil {
		c.within(at.Field("cost_exponent"), server.GetCostExponent(), 0.1, 5)
	}
	if (server.Mtbf == nil) != (server.Mttr == nil) {
		c.Missingf(at, "give both mtbf and mttr, or neither")
	} else if server.Mtbf != nil {
		c.positive(at.Field("mtbf"), server.GetMtbf())
		c.within(at.Field("mttr"), server.GetMttr(), 0, largest)
	}
	c.within(at.Field("min_rate"), server.GetMinRate(), 0, largest)
	if server.MaxRate != nil {
		c.positive(at.Field("max_rate"), server.GetMaxRate())
		if server.GetMinRate() > server.GetMaxRate() {
			c.Addf(at.Field("min_rate"), "is above max_rate")
		}
	}
}

// transitions reports whether every server has sound probabilities.
func (c problemCheck) transitions() bool {
	servers := c.problem.GetServers()
	if len(servers) > limitRouted {
		c.Addf(schemafile.Root().Field("servers"), "at most %d servers may have next; give visits instead", limitRouted)
		return false
	}
	sound := len(c.index) == len(servers)
	for i, server := range servers {
		at, sum := serverPath(i).Field("next"), 0.0
		for _, name := range slices.Sorted(maps.Keys(server.GetNext())) {
			if _, known := c.index[name]; !known {
				c.Unknown(at.Key(name), "server", name, maps.Keys(c.index))
				sound = false
			}
			sound = c.within(at.Key(name), server.GetNext()[name], 0, 1) && sound
			sum += server.GetNext()[name]
		}
		if len(server.GetNext()) == 0 {
			c.Addf(at, "give next for every server, or for none")
			sound = false
		} else if math.Abs(sum-1) > typingTolerance {
			c.Addf(at, "the probabilities sum to %.6g, not 1", sum)
			sound = false
		}
	}
	return sound
}

// circulation checks that jobs keep visiting every server, as often as any given visits say.
func (c problemCheck) circulation() {
	servers := c.problem.GetServers()
	hops := hopsOf(servers)
	back := make([][]hop, len(hops))
	for from := range hops {
		for _, h := range hops[from] {
			back[h.to] = append(back[h.to], hop{to: from})
		}
	}
	first := schemafile.Quote(servers[0].GetName())
	if i := firstUnreached(hops); i >= 0 {
		c.Addf(serverPath(i), "no job can get here from %s", first)
	} else if i := firstUnreached(back); i >= 0 {
		c.Addf(serverPath(i), "no job can get from here to %s", first)
	} else {
		for i, visits := range visitsOf(servers, hops) {
			if !(visits >= smallest && visits <= largest) {
				c.Addf(serverPath(i), "next implies %.6g visits, which is not from %g to %g", visits, smallest, largest)
			} else if servers[i].Visits != nil && math.Abs(servers[i].GetVisits()/visits-1) > typingTolerance {
				c.Addf(serverPath(i).Field("visits"), "next implies %.6g visits", visits)
			}
		}
	}
}

func firstUnreached(hops [][]hop) int {
	reached := make([]bool, len(hops))
	reached[0] = true
	for queue := []int{0}; len(queue) > 0; queue = queue[1:] {
		for _, h := range hops[queue[0]] {
			if !reached[h.to] {
				reached[h.to], queue = true, append(queue, h.to)
			}
		}
	}
	return slices.Index(reached, false)
}

func (c problemCheck) question() {
	root, asked := schemafile.Root(), 0
	if q := c.problem.GetMinCost(); q != nil {
		asked++
		c.positive(root.Field("min_cost").Field("throughput"), q.GetThroughput())
	}
	if q := c.problem.GetMaxThroughput(); q != nil {
		asked++
		c.positive(root.Field("max_throughput").Field("budget"), q.GetBudget())
	}
	if q := c.problem.GetMinResponse(); q != nil {
		asked++
		at := root.Field("min_response")
		c.positive(at.Field("throughput"), q.GetThroughput())
		c.positive(at.Field("budget"), q.GetBudget())
		if _, known := c.index[q.GetServer()]; !known {
			c.Unknown(at.Field("server"), "server", q.GetServer(), maps.Keys(c.index))
		}
	}
	if asked != 1 {
		c.Missingf(root, "ask exactly one of min_cost, max_throughput and min_response")
	}
}
