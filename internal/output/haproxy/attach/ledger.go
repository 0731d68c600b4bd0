package attach

import (
	"maps"
	"slices"
	"time"
)

// zeroCarriedFor is how long a weight of 0 that was ours is still taken for ours when it comes back from a
// server-state file. After that it is more likely an operator's drain, which it would be worse to undo.
const zeroCarriedFor = time.Minute

// ledger records, for one backend, which values are the operator's and which are ours.
type ledger struct {
	Process process           `json:"process"`
	Servers map[string]*entry `json:"servers"`
}

type entry struct {
	ID      int  `json:"id"`
	Weight  knob `json:"weight"`
	MaxConn knob `json:"maxconn"`
	// Used are the weights other than 0 that we have set, and ZeroAt is when it was last 0 by our doing.
	Used   []int     `json:"used,omitempty"`
	ZeroAt time.Time `json:"zero_at,omitzero"`
}

// knob is one setting of one server.
type knob struct {
	Configured int `json:"configured"`
	// Original is the operator's value, which is the one to restore.
	Original int `json:"original"`
	// Last is the value that was last seen. Next is written down before it is set, so that after a crash
	// either is known for ours.
	Last int `json:"last"`
	Next int `json:"next"`
	// Stands says that the operator changed it by hand, and so it is left alone.
	Stands bool `json:"stands,omitempty"`
}

func newKnob(configured, found int) knob {
	return knob{Configured: configured, Original: found, Last: found, Next: found}
}

func (k *knob) ours() bool { return k.Last != k.Original || k.Next != k.Original }

// observe says whether somebody else has changed the value. One that stood and is put back to the
// configured value, as after a deployment, is ours to set again.
func (k *knob) observe(value int) (byHand bool) {
	if byHand = value != k.Last && value != k.Next; byHand {
		k.Original, k.Stands = value, !k.Stands || value != k.Configured
	}
	k.Last, k.Next = value, value
	return byHand
}

func newEntry(s server) *entry {
	e := &entry{ID: s.id, Weight: newKnob(s.configuredWeight, s.weight), MaxConn: newKnob(s.maxConn, s.maxConn)}
	e.Weight.Stands = s.weight == 0
	return e
}

// reloaded is the entry for the same server in a new process. That has the configured maxconn, but a
// server-state file may have given it a weight from the old one.
func (e *entry) reloaded(s server, now time.Time) *entry {
	fresh := newEntry(s)
	fresh.Used, fresh.ZeroAt = e.Used, e.ZeroAt
	switch {
	case s.weight == s.configuredWeight || s.configuredWeight != e.Weight.Configured:
	case s.weight == e.Weight.Original:
		fresh.Weight.Stands = e.Weight.Stands
	case s.weight == e.Weight.Last, slices.Contains(e.Used, s.weight), s.weight == 0 && now.Sub(e.ZeroAt) < zeroCarriedFor:
		fresh.Weight.Original, fresh.Weight.Stands = e.Weight.Original, false
	}
	return fresh
}

// intendWeight comes before the weight is set.
func (e *entry) intendWeight(weight int, now time.Time) {
	if e.Weight.Next = weight; weight == 0 || e.Weight.Last == 0 {
		e.ZeroAt = now
	}
	if weight != 0 && !slices.Contains(e.Used, weight) {
		e.Used = append(e.Used, weight)
	}
}

// handChange is a value that somebody else has set.
type handChange struct {
	server, setting string
	value           int
	stands          bool
}

// observe brings the ledger up to date with what HAProxy shows.
func (l *ledger) observe(p process, b *backend, now time.Time) (changes []handChange) {
	earlier, reloaded := l.Servers, !p.continues(l.Process)
	l.Process, l.Servers = p, make(map[string]*entry, len(b.servers))
	for _, s := range b.servers {
		e := earlier[s.name]
		switch {
		case e != nil && reloaded:
			e = e.reloaded(s, now)
		case e == nil || e.ID != s.id || e.Weight.Configured != s.configuredWeight:
			e = newEntry(s)
		}
		if e.Weight.observe(s.weight) {
			changes = append(changes, handChange{s.name, "weight", s.weight, e.Weight.Stands})
		}
		if e.MaxConn.observe(s.maxConn) {
			changes = append(changes, handChange{s.name, "maxconn", s.maxConn, e.MaxConn.Stands})
		}
		l.Servers[s.name] = e
	}
	return changes
}

// owes says whether any value has yet to be restored.
func (l *ledger) owes() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(l.Servers)), func(e *entry) bool { return e.Weight.ours() || e.MaxConn.ours() })
}
