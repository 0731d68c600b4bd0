package attach

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
)

// survey reads the process and the attached backends.
func (a *Attachment) survey(ctx context.Context, s *session) error {
	p, err := s.readProcess()
	if err != nil {
		return err
	}
	if !a.attached || !p.continues(a.process) {
		if err := a.meet(ctx, s, p); err != nil {
			return err
		}
	}
	a.process = p
	var present []*backend
	for _, b := range a.backends {
		id, exists := a.backendIDs[b.name]
		obstacle := b.refused
		if !exists {
			known := slices.Sorted(maps.Keys(a.backendIDs))
			b.backend, obstacle = nil, Unsuitable(fmt.Sprintf("HAProxy has no backend %q; it has %q", b.name, known[:min(len(known), 50)]))
		} else if err := b.read(s, p, id); err != nil {
			return err
		} else {
			present, obstacle = append(present, b.backend), cmp.Or(obstacle, b.backend.obstacle())
		}
		// Advice can be given on any algorithm.
		if obstacle != nil && !a.attached && (!a.options.AdviseOnly || !exists || b.backend.mode != "http") {
			return obstacle
		}
		a.troubles.note("backend "+b.name, obstacle, "cannot steer a backend", "can steer backend "+b.name+" again")
	}
	a.names.update(present)
	now := a.clock()
	for _, b := range a.backends {
		if b.backend != nil {
			b.follow(&a.names, now, a.replay.Lag())
		}
	}
	return nil
}

// meet does what is needed once for each process: at the start, and after a reload.
func (a *Attachment) meet(ctx context.Context, s *session, p process) (err error) {
	if err := s.checkLevel(a.options.AdviseOnly); err != nil {
		return err
	}
	if a.backendIDs, err = s.readBackendIDs(); err != nil {
		return err
	}
	if a.otherUsers, err = s.readOtherUsers(a.options.Backends); err != nil {
		return err
	}
	config, err := s.readConfig(p)
	if err != nil {
		return err
	}
	if !a.options.AdviseOnly {
		if err := a.takeControl(ctx, p); err != nil {
			return err
		}
	}
	for _, b := range a.backends {
		b.rules, b.refused, b.ratedAt = queueRulesOf(config, b.name), nil, 0
		for _, m := range b.members {
			m.progress = progress{}
		}
		if a.attached {
			b.audit.restart()
		}
	}
	if a.attached {
		a.reloads++
		a.options.Logger.Info("HAProxy was reloaded", "pid", p.PID)
		a.spoilTrial(a.lastRound)
	}
	return nil
}

func (a *Attachment) takeControl(ctx context.Context, p process) error {
	prefix, err := statePrefix(a.options.Socket, a.options.StateDir)
	if err != nil {
		return err
	}
	for _, b := range a.backends {
		if b.file == nil {
			if err := b.take(prefix); err != nil {
				return err
			}
		}
		if err := b.claim(p); err != nil {
			return err
		}
	}
	if !a.attached {
		a.options.Logger.Debug("recording the original settings", "files", prefix+"*")
		a.troubles.note("leftovers", restoreRecorded(ctx, a.options.Socket, prefix, a.options.Backends, a.options.Logger), "an earlier attachment left another backend changed", "")
	}
	return nil
}
