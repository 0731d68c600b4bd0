package routing

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// A job that is sent to a full site waits for that site's workers alone, while one that waits at the door
// takes whichever comes free first. A door can do that only if it knows when sites are full: it must be their one user.

const (
	// soleShare is the part of a site's load from which an origin is taken for its only user.
	soleShare = 0.9
	// Shared processors beat a queue once the squared coefficient of variation of jobs' times exceeds mostVariety.
	mostVariety = 1.3
	// The lobby holds at most as many jobs as the sites can serve at once, and at most mostWaiting.
	// Beyond that, the sizes may be wrong, and holding more would throttle the fleet.
	mostWaiting = 64
	// A job gives way to shorter ones that come within deference times the difference in their service times.
	deference = 0.75
	// A job waits for a full site only if every free one costs more than reluctance times as much, and more with others waiting.
	reluctance = 1.2
	// Reluctance falls with this power of a class's service time.
	tailCare = 0.3
	// longestWait bounds Await.
	longestWait = time.Second
)

// waiter is a job in the lobby.
type waiter struct {
	job Job
	// due orders the lobby. hurried says that it may wait no longer.
	due     float64
	hurried bool
	take    func(Choice, error)
	// These are set when it leaves.
	choice Choice
	err    error
}

// PickWhenFree is PickJob for a caller that can hold a job back. If the picker is the only door of its sites,
// and those worth using are all full, the job waits for the first to have room. Otherwise it goes at once.
// take is called once, perhaps before PickWhenFree returns, and perhaps from another job's Done; it must not block.
// hurry ends the wait.
func (p *Picker) PickWhenFree(job Job, take func(Choice, error)) (hurry func()) {
	now := p.clock()
	p.mu.Lock()
	p.countArrivalLocked(job)
	if !p.holdsLocked(job) {
		choice, err := p.placeLocked(now, job)
		p.mu.Unlock()
		take(choice, err)
		return func() {}
	}
	w := &waiter{job: job, due: now + deference*p.rows[p.keyOf(job.Class, job.Task, job.From)].service, take: take}
	place, _ := slices.BinarySearchFunc(p.lobby, w.due, func(other *waiter, due float64) int { return cmp.Or(cmp.Compare(other.due, due), -1) })
	p.lobby = slices.Insert(p.lobby, place, w)
	p.releaseAndUnlock(now)
	return func() {
		now := p.clock()
		p.mu.Lock()
		w.hurried = true
		p.releaseAndUnlock(now)
	}
}

// Await is PickWhenFree for a caller that can block. It waits for at most a second, and no longer than ctx
// lasts. Even then it returns a choice, on which Done must be called.
func (p *Picker) Await(ctx context.Context, job Job) (Choice, error) {
	p.mu.Lock()
	holds := p.holdsLocked(job)
	p.mu.Unlock()
	if !holds {
		return p.PickJob(job)
	}
	taken := make(chan waiter, 1)
	hurry := p.PickWhenFree(job, func(choice Choice, err error) { taken <- waiter{choice: choice, err: err} })
	if len(taken) == 0 {
		defer context.AfterFunc(ctx, hurry)()
		defer time.AfterFunc(longestWait, hurry).Stop()
	}
	w := <-taken
	return w.choice, w.err
}

func (p *Picker) holdsLocked(job Job) bool {
	r := p.rows[p.keyOf(job.Class, job.Task, job.From)]
	return p.holds && r != nil && r.slots > 0 && job.Key == "" && len(p.door.unplanned) == 0
}

// releaseAndUnlock sends on the jobs that have somewhere to go, and tells their callers once the lock is free.
func (p *Picker) releaseAndUnlock(now float64) {
	var buffer [2]*waiter
	left := buffer[:0]
	for i := 0; i < len(p.lobby); {
		w := p.lobby[i]
		if !p.leavesLocked(now, w, i) {
			i++
			continue
		}
		p.lobby, left = slices.Delete(p.lobby, i, i+1), append(left, w)
	}
	p.mu.Unlock()
	for _, w := range left {
		w.take(w.choice, w.err)
	}
}

// leavesLocked makes the waiter's choice, unless it does better to stay behind so many others.
func (p *Picker) leavesLocked(now float64, w *waiter, ahead int) bool {
	r := p.rows[p.keyOf(w.job.Class, w.job.Task, w.job.From)]
	if !p.holdsLocked(w.job) || w.hurried || ahead == 0 && float64(len(p.lobby)) > min(r.slots, mostWaiting) {
		w.choice, w.err = p.placeLocked(now, w.job)
		return true
	}
	free, full := r.newContest(now, &p.peers.tuning), r.newContest(now, &p.peers.tuning)
	for i := range r.targets {
		if t := &r.targets[i]; float64(t.site.inFlight-t.site.lingering) < t.slots {
			free.enter(t)
		} else {
			full.enter(t)
		}
	}
	switch {
	case free.best == nil && full.best == nil, full.cost < 0: // All are failing, or a pin or trial is due.
		w.choice, w.err = p.placeLocked(now, w.job)
	case free.best == nil, full.best != nil && free.cost > full.cost*(r.reluctance+float64(len(p.lobby)-1)/full.best.slots):
		return false
	default:
		r.nextPick(p.peers.tuning.debtMemory)
		r.charge(free.best)
		w.choice = p.startLocked(now, w.job, free.best)
	}
	return true
}

// countSlots sets how many of its jobs each target holds when it is just full, if the row's jobs may be held back.
func (r *row) countSlots(hints *sluicev1.Hints) {
	if len(r.targets) > wideRow {
		return
	}
	total := 0.0
	for i := range r.targets {
		t := &r.targets[i]
		hint := hints.GetSites()[t.name]
		q := hint.GetQueue()
		if q == nil || t.share > 0 && q.GetOriginShare() < soleShare || q.GetBackground() > 0 {
			return
		}
		// Jobs that are on the way, or at the site's other resources, hold no server.
		t.slots = math.Round(float64(q.GetServers()*max(1, q.GetReplicas())) * (1 + (hint.GetRouteTime()+max(0, hint.GetResponseTime()-q.GetResponseTime()))/q.GetServiceTime()))
		total, r.service = total+t.slots, r.service+t.share*q.GetServiceTime()
	}
	r.slots, r.rate = total, hints.GetRate()
}

// setReluctance has long jobs wait more readily for a quick site. The slow sites then do their work in short
// jobs, which costs the mean nothing and shortens the tail.
func setReluctance(rows []*row) {
	var jobs, work float64
	for _, r := range rows {
		jobs, work = jobs+r.rate, work+r.rate*r.service
	}
	for _, r := range rows {
		if r.reluctance = reluctance; work > 0 && r.service > 0 {
			r.reluctance *= math.Pow(work/jobs/r.service, tailCare)
		}
	}
}

// variety sums the moments of jobs' times at sites that share their processors.
type variety struct{ jobs, seconds, squares float64 }

// add takes each class's own time for the mean over its sites, since a queue at the door is for all of them.
func (v *variety) add(row *sluicev1.Row) {
	var share, seconds, scv float64
	for _, site := range slices.Sorted(maps.Keys(row.GetWeights())) {
		if q := row.GetHints().GetSites()[site].GetQueue(); q != nil && q.SharedScv != nil {
			weight := row.GetWeights()[site]
			share, seconds, scv = share+weight, seconds+weight*q.GetServiceTime(), scv+weight*q.GetSharedScv()
		}
	}
	if share > 0.5 {
		rate, mean := row.GetHints().GetRate(), seconds/share
		v.jobs, v.seconds, v.squares = v.jobs+rate, v.seconds+rate*mean, v.squares+rate*mean*mean*(1+scv/share)
	}
}

func (v variety) suitsAQueue() bool { return v.jobs*v.squares <= (1+mostVariety)*v.seconds*v.seconds }
