// Package attach steers a running HAProxy that was configured without Sluice in mind.
//
// Once a second, in a round, it reads the servers through the runtime API, turns the log's lines into a
// report for the optimizer, and sets weights and limits from the table. Whenever it cannot vouch for
// those, because the log is incomplete or the optimizer is gone, the operator's own settings apply. Every
// change is recorded before it is made, so that it can be undone after a crash.
package attach

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/sluice-lb/sluice/internal/control/steer"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/measure/door"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// Round is the time from one reading of HAProxy to the next.
	Round = time.Second
	// takeRounds is for how many an attachment waits for another to let go of a backend, as one that is stopping does.
	takeRounds = 5
)

// Options configure an attachment.
type Options struct {
	// Socket is HAProxy's stats socket: a path, or HOST:PORT.
	Socket   string
	Backends []string
	// Classes sort requests by their paths. The rest have their backend's name for a class.
	Classes door.Classes
	Origin  string
	// NameByAddress names every site by its address, for doors whose servers have different names.
	NameByAddress bool
	// StateDir is where the original settings are recorded. Empty means beside the socket, or in the user's directory for state.
	StateDir string
	// AdviseOnly changes nothing.
	AdviseOnly bool
	// TrialBlock, unless it is 0, is the time for which Sluice's settings and the original ones each apply in turn.
	TrialBlock time.Duration
	Logger     *slog.Logger
}

// Attachment is Sluice's hold on one HAProxy.
type Attachment struct {
	options Options
	status  atomic.Pointer[Status]
	inbox   inbox
	// clock gives seconds that never go back, and settings is [steer.Settings].
	clock    func() float64
	settings func(steer.Backend) []steer.Setting

	// Only the goroutine of Run uses the rest.
	optimizer            Optimizer
	doorName, logAddress string
	backends             []*steered
	troubles             troubles

	// attached says that HAProxy has been found suitable once. From then on nothing that it does is fatal.
	attached   bool
	refusals   int
	process    process
	backendIDs map[string]int
	otherUsers map[string]string
	names      siteNames
	reloads    uint64

	replay                  *door.Replay
	lastRound, reportedUpTo float64
	// unconfirmed are reports that wait for the audit, and acceptedAt is when the optimizer was last taking them.
	unconfirmed []*sluicev1.ReportDoorRequest
	acceptedAt  float64
	lines       LineCounts

	trial     *trial
	result    TrialResult
	advised   map[string]string
	advisedAt float64
}

// New checks the options.
func New(options Options) (*Attachment, error) {
	started := time.Now()
	a := &Attachment{
		options: options, inbox: inbox{backends: options.Backends, classes: options.Classes},
		clock: func() float64 { return time.Since(started).Seconds() }, settings: steer.Settings,
		troubles: troubles{log: options.Logger}, names: siteNames{byAddress: options.NameByAddress},
		replay: door.NewReplay(0), advised: map[string]string{},
	}
	for i, name := range options.Backends {
		if !plainName.MatchString(name) || fleet.CheckName("class", name) != nil {
			return nil, fmt.Errorf("%q cannot be the name of a backend, which has up to %d letters, digits, '-', '_', '.' and ':'", name, fleet.MaxNameBytes)
		} else if slices.Contains(options.Backends[:i], name) {
			return nil, fmt.Errorf("%q is given twice", name)
		}
		a.backends = append(a.backends, &steered{control: control{name: name, log: options.Logger.With("backend", name)}, classes: map[string]float64{}})
	}
	if options.TrialBlock > 0 {
		a.trial = &trial{block: (options.TrialBlock - Round/2).Seconds(), random: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))}
	}
	a.status.Store(&Status{})
	return a, nil
}

// Run takes HAProxy's log from a connection, which it closes, and steers until ctx ends. Then it restores
// the original settings. It waits for an HAProxy that is not up, and fails with [Unsuitable] for one that it cannot steer.
func (a *Attachment) Run(ctx context.Context, log net.PacketConn, optimizer Optimizer) error {
	defer a.listen(log, optimizer)()
	// A round that has begun is finished, so that HAProxy is never left half set.
	rounds := context.WithoutCancel(ctx)
	for {
		if err := a.round(rounds); err != nil {
			return errors.Join(err, a.detach(rounds))
		}
		select {
		case <-ctx.Done():
			return a.detach(rounds)
		case <-time.After(Round): // Not a ticker, whose ticks bunch up after a delay.
		}
	}
}

func (a *Attachment) listen(log net.PacketConn, optimizer Optimizer) (stop func()) {
	host, _ := os.Hostname() // Only for people to read.
	a.optimizer, a.logAddress = optimizer, log.LocalAddr().String()
	// The same after a restart, so that the optimizer does not count the door twice.
	a.doorName = fmt.Sprintf("%.200s-haproxy-%s", host, digest(fmt.Sprint(a.options.Socket, a.options.Backends, a.logAddress)))
	var receiving sync.WaitGroup
	receiving.Go(func() { a.inbox.receive(log, a.clock) })
	return func() { _ = log.Close(); receiving.Wait() }
}

// round fails only before the attachment has begun.
func (a *Attachment) round(ctx context.Context) error {
	s, err := openSession(ctx, a.options.Socket)
	if err == nil {
		defer s.close()
		err = a.survey(ctx, s)
	}
	if !a.attached && err != nil && a.isFatal(err) {
		return err
	}
	if a.attached {
		a.troubles.note("socket", err, "cannot read HAProxy; will keep trying", "reading HAProxy again")
	} else {
		a.troubles.note("socket", err, "waiting for HAProxy", "")
	}
	now := a.clock()
	if err == nil && !a.attached {
		a.attached, a.acceptedAt = true, now
		a.options.Logger.Info("attached", "socket", a.options.Socket, "backends", a.options.Backends, "log", a.logAddress, "advise_only", a.options.AdviseOnly)
	}
	trusted := a.learn(now, err == nil)
	if err == nil {
		a.steer(s, now, trusted)
	}
	a.publish(now, err == nil, trusted)
	return nil
}

func (a *Attachment) isFatal(err error) bool {
	if errors.Is(err, errTaken) {
		a.refusals++
		return a.refusals > takeRounds
	}
	_, unsuitable := errors.AsType[Unsuitable](err)
	return unsuitable
}

func (a *Attachment) detach(ctx context.Context) error {
	var failures []error
	for _, b := range a.backends {
		if b.file == nil {
			continue
		}
		err := b.restore(ctx, a.options.Socket)
		if errors.Is(err, os.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
			b.log.Info("HAProxy has stopped, and its settings went with it")
		} else if !errors.Is(err, errTaken) {
			failures = append(failures, err)
		}
		b.close()
	}
	if a.trial != nil && a.attached {
		requests, _ := a.inbox.take()
		for _, r := range requests {
			a.tally(r)
		}
		a.result = a.trial.result(a.clock() - a.replay.Lag())
		a.logTrial("the trial has ended")
	}
	final := *a.status.Load()
	final.Ready, final.Trial = false, cmp.Or(a.trialResult(), final.Trial)
	a.status.Store(&final)
	return errors.Join(failures...)
}
