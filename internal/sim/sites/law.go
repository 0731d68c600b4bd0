package sites

import (
	"math"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/event"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// mostTurns bounds a job's mean number of turns at an FCFS resource, and so the events it costs.
const mostTurns = 32

// serviceLaw turns a demand into turns at a resource.
//
// A shared or delay resource serves a demand in one turn. An FCFS queue has product
// form only if all turns have one mean, whoever takes them. There a turn's mean is the smallest
// demand, and a larger demand is a geometric number of turns, each from the back of the queue;
// their sum is again exponential. Where demands differ more than mostTurns times, turns are longer
// than the smallest demands, which then take one turn or none. A queue that does without product
// form serves every demand in one turn.
type serviceLaw struct {
	declared          *sluicev1.Resource
	smallest, largest float64
}

// admit makes a demand known. All must be, before the first turn.
func (l *serviceLaw) admit(demand float64) {
	if l.smallest == 0 || demand < l.smallest {
		l.smallest = demand
	}
	l.largest = max(l.largest, demand)
}

func (l *serviceLaw) meanTurn(demand float64) float64 {
	if l.declared.GetKind() != sluicev1.ResourceKind_RESOURCE_KIND_FCFS || fleet.ServesInOneVisit(l.declared) {
		return demand
	}
	return max(l.smallest, l.largest/mostTurns)
}

// enters draws whether a job takes a first turn.
func (l *serviceLaw) enters(demand float64, random *event.Random) bool {
	turn := l.meanTurn(demand)
	return demand >= turn || random.Uniform()*turn < demand
}

// returns draws whether a job takes another turn.
func (l *serviceLaw) returns(demand float64, random *event.Random) bool {
	turn := l.meanTurn(demand)
	return demand > turn && random.Uniform()*demand > turn
}

// turn draws how long a turn holds a server: in service, and waiting for repairs. The latter is for
// restart recovery, where a failure ends the attempt and a new one is drawn after the repair.
func (l *serviceLaw) turn(demand float64, random *event.Random) (service, repairs float64) {
	mean := l.meanTurn(demand)
	if l.declared.GetRecovery() != sluicev1.Recovery_RECOVERY_RESTART || l.declared.GetMtbf() == 0 {
		return varied(mean, fleet.SCV(l.declared), random), 0
	}
	if mean > manyRestarts*l.declared.GetMtbf() {
		return l.restartsAtOnce(mean, random)
	}
	for {
		attempt, life := random.Exponential(mean), random.Exponential(l.declared.GetMtbf())
		if attempt <= life {
			return service + attempt, repairs
		}
		service, repairs = service+life, repairs+random.Exponential(l.declared.GetMttr())
	}
}

// manyRestarts is the mean number in a turn from which they are not drawn one by one.
const manyRestarts = 1000

// restartsAtOnce uses that the attempts add up to one exponential time, during which failures are Poisson.
// The repairs are then a compound Poisson sum, which is taken to be normal.
func (l *serviceLaw) restartsAtOnce(mean float64, random *event.Random) (service, repairs float64) {
	service = random.Exponential(mean)
	failures := service / l.declared.GetMtbf()
	normal := math.Sqrt2 * math.Erfinv(2*random.Uniform()-1)
	return service, l.declared.GetMttr() * max(0, failures+normal*math.Sqrt(2*failures))
}

// varied draws a time with a given mean and squared coefficient of variation. Below 1 it is a constant
// plus an exponential time, and above 1 one of two exponential times that contribute alike to the mean.
func varied(mean, scv float64, random *event.Random) float64 {
	switch {
	case scv == 1:
		return random.Exponential(mean)
	case scv < 1:
		deviation := mean * math.Sqrt(scv)
		return mean - deviation + random.Exponential(deviation)
	}
	chance := (1 - math.Sqrt((scv-1)/(scv+1))) / 2
	if random.Uniform() > chance {
		chance = 1 - chance
	}
	return random.Exponential(mean / (2 * chance))
}
