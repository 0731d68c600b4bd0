package sites

import (
	"math"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/event"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// queue is one replica of a resource, or one priority there. The jobs in service share the working servers equally, so
// one number, progress, tracks them all, and an event costs the logarithm of their count.
// FCFS differs only in letting no more jobs into service than there are working servers.
type queue struct {
	calendar *event.Calendar
	ordered  bool
	// working counts the servers at hand. It is infinite for a delay.
	working float64
	// curve, if given, is the work done a second with 1, 2, ... jobs present.
	curve []float64
	// propagation is that of a CSMA/CD channel.
	propagation float64
	// below is the queue of the next lower priority, which works with the servers that this one leaves.
	below  *queue
	random event.Random

	// serving is keyed by the progress at which each job is done.
	serving     event.Heap[*Visit]
	first, last *Visit // the jobs that wait
	present     int
	departure   event.Timer

	// progress is the service that a job always in service would have had by the time updated.
	// It grows at pace.
	progress, pace, updated float64
	busySeconds, jobSeconds float64
}

// init also makes so many queues below this one.
func (q *queue) init(declared *sluicev1.Resource, lower int, calendar *event.Calendar, random event.Random) {
	ordered := declared.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_FCFS || fleet.ServesInOneVisit(declared)
	for level := q; level != nil; level, lower = level.below, lower-1 {
		*level = queue{
			calendar: calendar, ordered: ordered, working: fleet.Capacity(declared),
			curve: declared.GetThroughputCurve(), propagation: declared.GetPropagationDelay(), random: ^random + event.Random(lower),
		}
		if level.departure.Value = level.depart; lower > 0 {
			level.below = new(queue)
		}
	}
	if declared.GetMtbf() > 0 && declared.GetMttr() > 0 && !math.IsInf(q.working, 1) &&
		declared.GetRecovery() != sluicev1.Recovery_RECOVERY_RESTART {
		q.startFailures(declared.GetMtbf(), declared.GetMttr(), random)
	}
}

// advance brings the totals up to now. It comes before any change.
func (q *queue) advance() {
	elapsed := q.calendar.Now() - q.updated
	q.updated = q.calendar.Now()
	q.progress += elapsed * q.pace
	q.busySeconds += elapsed * q.pace * float64(q.serving.Len())
	q.jobSeconds += elapsed * float64(q.present)
}

// reschedule fills free servers and sets the next departure. It comes after any change.
func (q *queue) reschedule() {
	for q.first != nil && float64(q.serving.Len()) < q.working {
		v := q.first
		q.first, v.behind = v.behind, nil
		q.serving.Set(&v.entry, q.progress+v.remaining+q.contention())
	}
	if q.below != nil {
		q.below.setWorking(max(0, q.working-float64(q.present)))
	}
	if q.serving.Len() == 0 || q.working == 0 {
		q.pace = 0
		q.calendar.Cancel(&q.departure)
		return
	}
	q.pace = min(1, q.working/float64(q.serving.Len()))
	if len(q.curve) > 0 {
		q.pace = q.curve[min(q.present, len(q.curve))-1] / float64(q.serving.Len())
	}
	_, done := q.serving.At(0)
	q.calendar.Set(&q.departure, (done-q.progress)/q.pace)
}

// contention draws the time that a CSMA/CD channel loses to a frame, as in Lam's model. Its end
// must reach the far side, and if others are ready too they first fight for slots of a round trip each.
func (q *queue) contention() float64 {
	lost := q.propagation
	for fighting := lost > 0 && q.present > 1; fighting; fighting = q.random.Uniform()*math.E > 1 {
		lost += 2 * q.propagation
	}
	return lost
}

// setWorking takes servers away for higher work, or gives them back.
func (q *queue) setWorking(servers float64) {
	if servers == q.working {
		return
	}
	q.advance()
	for q.working = servers; q.ordered && float64(q.serving.Len()) > servers; {
		q.interrupt(q.random.Below(q.serving.Len()))
	}
	q.reschedule()
}

func (q *queue) join(v *Visit, seconds float64) {
	q.advance()
	q.present++
	v.remaining = seconds
	switch {
	case !q.ordered:
		q.serving.Set(&v.entry, q.progress+seconds)
	case q.first == nil:
		q.first, q.last = v, v
	default:
		q.last.behind, q.last = v, v
	}
	q.reschedule()
}

func (q *queue) depart() {
	q.advance()
	entry, _ := q.serving.At(0)
	q.serving.Remove(entry)
	q.present--
	q.reschedule()
	entry.Value.turnEnded()
}

// startFailures makes each server fail and be repaired on its own, busy or idle.
func (q *queue) startFailures(mtbf, mttr float64, random event.Random) {
	change, servers := &event.Timer{}, q.working
	rates := func() (failure, repair float64) { return q.working / mtbf, (servers - q.working) / mttr }
	schedule := func() {
		failure, repair := rates()
		q.calendar.Set(change, random.Exponential(1/(failure+repair)))
	}
	change.Value = func() {
		q.advance()
		if failure, repair := rates(); random.Uniform()*(failure+repair) < failure {
			q.fail(random.Below(int(q.working)))
		} else {
			q.working++
		}
		q.reschedule()
		schedule()
	}
	schedule()
}

// fail stops one of the working servers. Its job, if it has one of its own, is the next to be served.
func (q *queue) fail(server int) {
	q.working--
	if q.ordered && server < q.serving.Len() {
		q.interrupt(server)
	}
}

// interrupt puts a job in service at the head of those that wait.
func (q *queue) interrupt(server int) {
	entry, done := q.serving.At(server)
	q.serving.Remove(entry)
	v := entry.Value
	if q.first == nil {
		q.last = v
	}
	v.remaining, v.behind, q.first = done-q.progress, q.first, v
}
