//go:build linux

package main

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/harness"
)

// fault is one kind of harm. inject does it, undoes it, and returns how long it was until a table
// was published: from the harm if Sluice can ride it out, and otherwise from the repair.
type fault struct {
	name   string
	limit  time.Duration // on that time, or untimed
	inject func(*world, context.Context) (time.Duration, error)
}

var allFaults = []fault{
	{"kill", resumeTarget, func(w *world, ctx context.Context) (time.Duration, error) {
		return w.depose(ctx, func(o *optimizer) { o.End(syscall.SIGKILL) }, (*optimizer).Start)
	}},
	{"stop", resumeTarget, func(w *world, ctx context.Context) (time.Duration, error) {
		return w.depose(ctx, func(o *optimizer) { o.End(syscall.SIGTERM) }, (*optimizer).Start)
	}},
	{"pause", resumeTarget, func(w *world, ctx context.Context) (time.Duration, error) {
		return w.depose(ctx, func(o *optimizer) { o.Signal(syscall.SIGSTOP) }, func(o *optimizer) error { o.Signal(syscall.SIGCONT); return nil })
	}},
	{"partition", resumeTarget, (*world).partition},
	{"kill-publishing", resumeTarget, (*world).killPublishing},
	{"revoke", resumeTarget, (*world).revoke},
	{"member", untimed, (*world).loseMember},
	{"hang-follower", rideOutTarget, func(w *world, ctx context.Context) (time.Duration, error) {
		return w.hangMember(ctx, 1+w.random.IntN(2))
	}},
	{"hang-raft-leader", rideOutTarget, func(w *world, ctx context.Context) (time.Duration, error) { return w.hangMember(ctx, 0) }},
	{"tokens", rideOutTarget, (*world).voidTokens},
	{"queries", rideOutTarget, (*world).askHeavily},
	{"quorum", untimed, (*world).loseQuorum},
	{"compact", untimed, (*world).compactBehindScheduler},
	{"quota", untimed, (*world).fillQuota},
	{"restore", untimed, (*world).restore},
}

// depose harms the leader at some point in its round, and repairs it once its successor has published.
func (w *world) depose(ctx context.Context, harm func(*optimizer), repair func(*optimizer) error) (time.Duration, error) {
	harness.Sleep(ctx, time.Duration(w.random.Int64N(int64(time.Second))))
	o, term, err := w.leader(ctx, w.live)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	harm(o)
	took, err := w.awaitTable(ctx, w.live, began, term)
	return took, errors.Join(err, repair(o))
}

// partition cuts the leader off from etcd, and half the time from its agents too.
func (w *world) partition(ctx context.Context) (time.Duration, error) {
	whole := w.random.IntN(2) == 0
	return w.depose(ctx, func(o *optimizer) {
		if o.toEtcd.cut(); whole {
			o.inbound.cut()
		}
	}, func(o *optimizer) error {
		o.toEtcd.heal()
		o.inbound.heal()
		return nil
	})
}

// stallPublishing cuts the large fleet's leader off from etcd when part of a table is written.
func (w *world) stallPublishing(ctx context.Context) (o *optimizer, term string, err error) {
	if err := w.compact(ctx); err != nil { // for room
		return nil, "", err
	}
	if o, term, err = w.leader(ctx, w.large); err != nil {
		return nil, "", err
	}
	o.toEtcd.cutAfter(3<<19 + w.random.IntN(3<<20))
	if err := w.movePin(ctx); err != nil {
		return nil, "", err
	}
	return o, term, harness.Await(ctx, "a table half written", func() bool { return o.toEtcd.isCut() && termOf(w.audit.read(w.large.prefix).writing) == term })
}

// killPublishing also shows that the successor knows the pin, since nothing else calls for a table.
func (w *world) killPublishing(ctx context.Context) (time.Duration, error) {
	o, term, err := w.stallPublishing(ctx)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	o.End(syscall.SIGKILL)
	o.toEtcd.heal()
	took, err := w.awaitTable(ctx, w.large, began, term)
	return took, errors.Join(err, o.Start())
}

// revoke ends all leases while a write is on its way. Nothing but the fence can stop that write.
func (w *world) revoke(ctx context.Context) (time.Duration, error) {
	_, liveTerm, err := w.leader(ctx, w.live)
	if err != nil {
		return 0, err
	}
	o, term, err := w.stallPublishing(ctx)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	if err := w.etcd.revokeLeases(ctx); err != nil {
		return 0, err
	}
	o.toEtcd.heal()
	live, liveErr := w.awaitTable(ctx, w.live, began, liveTerm)
	large, err := w.awaitTable(ctx, w.large, began, term)
	return max(live, large), errors.Join(liveErr, err)
}

func (w *world) loseMember(ctx context.Context) (time.Duration, error) {
	m := w.etcd.members[w.random.IntN(len(w.etcd.members))]
	m.End(syscall.SIGKILL)
	took, err := w.awaitTable(ctx, w.live, time.Now(), "")
	return took, errors.Join(err, m.Start())
}

// hangMember stops the member that comes so many places after etcd's leader. Half the time a
// large table is then written too, of which the member holds copies to carry out when it wakes.
func (w *world) hangMember(ctx context.Context, place int) (time.Duration, error) {
	alsoLarge := w.random.IntN(2) == 0
	if err := w.compact(ctx); err != nil { // for room
		return 0, err
	}
	leader, err := w.etcd.raftLeader(ctx)
	if err != nil {
		return 0, err
	}
	m := w.etcd.members[(leader+place)%len(w.etcd.members)]
	m.Signal(syscall.SIGSTOP)
	defer m.Signal(syscall.SIGCONT)
	took, err := w.awaitSchedulers(ctx, w.live, time.Now())
	if err != nil || !alsoLarge {
		return took, err
	}
	pinned := time.Now()
	if err := w.movePin(ctx); err != nil {
		return 0, err
	}
	_, err = w.awaitSchedulers(ctx, w.large, pinned)
	return took, err
}

// loseQuorum lasts from 2 to 7 s, so sometimes past the lease.
func (w *world) loseQuorum(ctx context.Context) (time.Duration, error) {
	spared := w.random.IntN(len(w.etcd.members))
	lost := slices.Delete(slices.Clone(w.etcd.members), spared, spared+1)
	for _, m := range lost {
		m.End(syscall.SIGKILL)
	}
	harness.Sleep(ctx, 2*time.Second+time.Duration(w.random.Int64N(int64(5*time.Second))))
	if err := errors.Join(lost[0].Start(), lost[1].Start()); err != nil {
		return 0, err
	}
	return w.awaitTable(ctx, w.live, time.Now(), "")
}

// compactBehindScheduler removes the revision from which a scheduler is watching.
func (w *world) compactBehindScheduler(ctx context.Context) (time.Duration, error) {
	s := w.live.schedulers[0]
	s.link.cut()
	defer s.link.heal()
	took, err := w.awaitTable(ctx, w.live, time.Now(), "")
	if err != nil {
		return 0, err
	}
	return took, w.compact(ctx)
}

func (w *world) fillQuota(ctx context.Context) (time.Duration, error) {
	if err := w.etcd.fill(ctx); err != nil {
		return 0, err
	}
	if err := harness.Retry(ctx, "a warning of the full quota", func(ctx context.Context) error {
		status, err := w.live.client.GetStatus(ctx, &sluicev1.GetStatusRequest{})
		if err == nil && !slices.ContainsFunc(status.GetWarnings(), func(w *sluicev1.Warning) bool { return w.GetCode() == "etcd_failed" }) {
			return errors.New("the status has none")
		}
		return err
	}); err != nil {
		return 0, err
	}
	if err := w.compact(ctx); err != nil {
		return 0, err
	}
	if err := w.etcd.disarm(ctx); err != nil {
		return 0, err
	}
	return w.awaitTable(ctx, w.live, time.Now(), "")
}

// restore goes back to a snapshot from before the latest table.
func (w *world) restore(ctx context.Context) (time.Duration, error) {
	if err := w.etcd.save(ctx); err != nil {
		return 0, err
	}
	if _, err := w.awaitTable(ctx, w.live, time.Now(), ""); err != nil {
		return 0, err
	}
	// With the optimizers cut off, the audit misses neither the end of one history nor the start of the other.
	optimizers := slices.Concat(w.live.optimizers, w.large.optimizers)
	for _, o := range optimizers {
		o.toEtcd.cut()
	}
	harness.Sleep(ctx, 200*time.Millisecond)
	if _, err := w.catchUp(ctx); err != nil {
		return 0, err
	}
	w.audit.stop()
	if err := w.etcd.restore(ctx); err != nil {
		return 0, err
	}
	if err := w.audit.follow(ctx, w.etcd); err != nil {
		return 0, err
	}
	for _, o := range optimizers {
		o.toEtcd.heal()
	}
	return w.awaitTable(ctx, w.live, time.Now(), "")
}
