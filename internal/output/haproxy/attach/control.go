package attach

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"
)

const (
	maxWeight = 256
	// wideOpen is a limit that is never reached. HAProxy gives no queued request to a server whose maxconn
	// is 0, and queues new requests behind those, so a limit is lifted by way of this one.
	wideOpen = 1_000_000
	// settleRounds bounds the steps from a limit to none.
	settleRounds = 8
)

// setting is what a server should have.
type setting struct{ weight, maxConn int }

// control is the right to change one backend, and the duty to restore it.
type control struct {
	name string
	log  *slog.Logger
	// file is nil for an attachment that only advises.
	file    *stateFile
	ledger  ledger
	damage  error  // why the file could not be read
	release func() // of the claim on the process
	// backend is the latest reading.
	backend *backend
	changes uint64
}

// take opens the state file, and reads what an earlier attachment left in it.
func (c *control) take(prefix string) (err error) {
	if c.file, err = openStateFile(prefix, c.name); err != nil {
		return fmt.Errorf("backend %q: %w", c.name, err)
	}
	if c.ledger, c.damage = c.file.load(); c.damage != nil {
		c.log.Warn("cannot read the record of an earlier attachment, so the present settings pass for the original ones; reload HAProxy to be sure of them", "error", c.damage)
	} else if c.ledger.owes() {
		c.log.Info("restoring what an earlier attachment left", "file", c.file.path)
	}
	return nil
}

// claim comes before the first change to a process.
func (c *control) claim(p process) (err error) {
	c.unclaim()
	if c.release, err = claimProcess(p, c.name); err != nil {
		return fmt.Errorf("backend %q: %w", c.name, err)
	}
	return nil
}

func (c *control) unclaim() {
	if c.release != nil {
		c.release()
		c.release = nil
	}
}

func (c *control) close() {
	if c.unclaim(); c.file != nil {
		c.file.close()
		c.file = nil
	}
}

func (c *control) read(s *session, p process, id int) error {
	b, err := s.readBackend(c.name, id)
	if err != nil {
		return err
	}
	c.backend = b
	changes := c.ledger.observe(p, b, time.Now())
	if c.file == nil || len(changes) == 0 {
		return nil
	}
	for _, change := range changes {
		if change.stands {
			c.log.Info("somebody else changed a setting, which stands", "server", change.server, change.setting, change.value)
		} else {
			c.log.Info("a setting is back at its configured value, and is steered again", "server", change.server, change.setting, change.value)
		}
	}
	// If this fails, the next reader of the file sees the same change, and draws the same conclusion.
	_ = c.file.save(c.ledger)
	return nil
}

// change is one command.
type change struct {
	server  server
	knob    *knob
	value   int
	isLimit bool
}

// settle gives the servers their settings, and their original ones to those that are not listed.
func (c *control) settle(s *session, wanted map[string]setting) error {
	var unrecorded error
	for round := range settleRounds {
		changes, final := c.nextChanges(wanted, round == 0)
		if len(changes) > 0 {
			// What cannot be recorded could not be undone after a crash. Restoring needs no record.
			if err := c.file.save(c.ledger); err != nil && wanted != nil {
				unrecorded, wanted = fmt.Errorf("cannot record the original settings: %w", err), nil
				continue
			}
		}
		for _, change := range changes {
			if err := c.send(s, change); err != nil {
				return err
			}
		}
		if final {
			break
		}
		if err := c.read(s, c.ledger.Process, c.backend.id); err != nil {
			return err
		}
	}
	return unrecorded
}

// nextChanges notes them in the ledger. final says that no limit is on its way to being lifted.
func (c *control) nextChanges(wanted map[string]setting, first bool) (changes []change, final bool) {
	final = true
	waiting := c.backend.waiting()
	for _, s := range c.backend.servers {
		e := c.ledger.Servers[s.name]
		e.Weight.Next, e.MaxConn.Next = e.Weight.Last, e.MaxConn.Last
		want, listed := wanted[s.name]
		if !listed {
			want = setting{e.Weight.Original, e.MaxConn.Original}
		}
		if !e.Weight.Stands && want.weight != e.Weight.Last {
			e.intendWeight(want.weight, time.Now())
			changes = append(changes, change{server: s, knob: &e.Weight, value: want.weight})
		}
		// A server that gains a weight takes nothing from the queue until its limit is set, even to the same value.
		woken := e.Weight.Last == 0 && e.Weight.Next > 0 && c.backend.queued > 0
		if e.MaxConn.Stands || want.maxConn == e.MaxConn.Last && !woken {
			continue
		}
		switch lifting := want.maxConn == 0 && (s.inService || s.queued > 0); {
		case lifting && waiting > 0 && first && e.MaxConn.Last != wideOpen:
			// Otherwise the first server to be opened would get the whole queue.
			want.maxConn, final = s.current+waiting/len(c.backend.servers)+1, false
		case lifting && (e.MaxConn.Last != wideOpen || s.queued > 0 || c.backend.queued > 0 && e.Weight.Next > 0):
			want.maxConn, final = wideOpen, false
		}
		e.MaxConn.Next = want.maxConn
		changes = append(changes, change{server: s, knob: &e.MaxConn, value: want.maxConn, isLimit: true})
	}
	// Weights that rise go first, so that there is no moment at which no server has one.
	slices.SortStableFunc(changes, func(a, b change) int { return cmp.Compare(a.order(), b.order()) })
	return changes, final
}

func (c change) order() int {
	switch {
	case c.isLimit:
		return 2
	case c.value < c.knob.Last:
		return 1
	}
	return 0
}

// send looks once more before it writes, so as not to overwrite what an operator has just set.
func (c *control) send(s *session, change change) error {
	target := c.name + "/" + change.server.name
	present, err := c.presentValue(s, target, change)
	if err != nil || present != change.knob.Last {
		return err
	}
	command := fmt.Sprintf("set server %s weight %d", target, change.value)
	if change.isLimit {
		command = fmt.Sprintf("set maxconn server %s %d", target, change.value)
	}
	refusal, err := s.ask(command)
	switch {
	case err != nil:
		return err
	case strings.Contains(refusal, "static LB algorithm"):
		return Unsuitable(fmt.Sprintf("backend %q has a static or hashed algorithm, which follows no change of weight; use 'balance leastconn'", c.name))
	case refusal != "":
		return fmt.Errorf("%s: %.200s", command, refusal)
	}
	change.knob.Last = change.value
	c.changes++
	c.log.Debug("changed", "command", command)
	return nil
}

// presentValue is -1 for a server that has gone.
func (c *control) presentValue(s *session, target string, change change) (int, error) {
	if change.isLimit {
		lines, err := s.readStats(c.backend.id, statServers, change.server.id)
		if len(lines) != 1 {
			return -1, err
		}
		return lines[0].number("slim"), nil
	}
	answer, err := s.ask("get weight " + target)
	weight := -1
	_, _ = fmt.Sscan(answer, &weight)
	return weight, err
}
