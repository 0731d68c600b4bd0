package learn

import (
	"math"
	"slices"
)

const (
	// Levels are kept in steps of a half up to fineLevels, and above that in steps of coarseRatio.
	fineLevels, coarseRatio = 12.0, 1.07
	// maxCells bounds one site's evidence, and with it the work of a fit.
	maxCells = 4_000
	// negligibleJobs is where a cell that has faded is dropped.
	negligibleJobs = 0.01
)

// sums are a DoorLevel's figures.
type sums struct {
	seconds, done                  float64
	sent, sentSeconds, sentSquares float64
}

func (s *sums) add(other sums, weight float64) {
	s.seconds, s.done = s.seconds+weight*other.seconds, s.done+weight*other.done
	s.sent, s.sentSeconds, s.sentSquares = s.sent+weight*other.sent, s.sentSeconds+weight*other.sentSeconds, s.sentSquares+weight*other.sentSquares
}

// cell is what happened to one class, from one origin, at about one level of a site.
type cell struct {
	cellKey
	sums
	// level is the mean number of jobs at the site, and blur the variance of that guess.
	level, blur float64
}

type cellKey struct {
	service *service
	// trip is nil for evidence that no door gave. That has no round trip, and no jobs by level of sending.
	trip *trip
	step int
}

func stepOf(level float64) int {
	if level <= fineLevels {
		return int(math.Round(2 * level))
	}
	return int(2*fineLevels + math.Round(math.Log(level/fineLevels)/math.Log(coarseRatio)))
}

func levelAt(step int) float64 {
	if level := float64(step) / 2; level <= fineLevels {
		return level
	}
	return fineLevels * math.Pow(coarseRatio, float64(step)-2*fineLevels)
}

// normalRule is Gauss-Hermite quadrature for a standard normal.
var normalRule = [...]struct{ at, weight float64 }{{-2.857, 0.01126}, {-1.3556, 0.22207}, {0, 0.53334}, {1.3556, 0.22207}, {2.857, 0.01126}}

// crowding returns the stretch g at a site of some size, and the mean number of jobs beyond that size.
func (c *cell) crowding(size float64) (stretch, beyond float64) {
	if c.blur == 0 {
		return max(1, c.level/size), max(0, c.level-size)
	}
	spread, pace := math.Sqrt(c.blur), 0.0
	for _, point := range normalRule {
		if level := c.level + point.at*spread; level > size {
			pace, beyond = pace+point.weight*size/level, beyond+point.weight*(level-size)
		} else {
			pace += point.weight
		}
	}
	return max(1, 1/pace), beyond
}

// highest is the level that the cell's blur reaches.
func (c *cell) highest() float64 { return c.level + normalRule[len(normalRule)-1].at*math.Sqrt(c.blur) }

// busy is the work, in the fit's seconds, that the cell's job-seconds would get done at a site of some size and slowdown.
func (c *cell) busy(size, slowdown float64) float64 {
	if c.service.seconds == 0 {
		return 0
	}
	stretch, _ := c.crowding(size)
	return c.seconds * c.service.seconds / (c.trip.seconds() + slowdown*c.service.seconds*stretch)
}

// evidence is a site's cells.
type evidence struct {
	cells []cell
	index map[cellKey]int
}

func (e *evidence) add(c *cell, weight float64) {
	at, known := e.index[c.cellKey]
	if !known {
		if len(e.cells) >= maxCells {
			return
		}
		if e.index == nil {
			e.index = map[cellKey]int{}
		}
		at, e.index[c.cellKey] = len(e.cells), len(e.cells)
		e.cells = append(e.cells, cell{cellKey: c.cellKey, level: c.level})
	}
	into := &e.cells[at]
	if added := weight * c.seconds; added > 0 {
		share := added / (added + into.seconds)
		into.level, into.blur = into.level+share*(c.level-into.level), into.blur+share*(c.blur-into.blur)
	}
	into.add(c.sums, weight)
}

func (e *evidence) merge(other evidence) {
	for i := range other.cells {
		e.add(&other.cells[i], 1)
	}
}

func (e *evidence) jobs() (total float64) {
	for i := range e.cells {
		total += e.cells[i].done
	}
	return total
}

func (e *evidence) fade(keep float64) {
	for i := range e.cells {
		e.cells[i].add(e.cells[i].sums, keep-1)
	}
	e.remove(func(c *cell) bool {
		return c.done+c.sent < negligibleJobs && c.seconds < negligibleJobs*c.service.seconds
	})
}

func (e *evidence) remove(unwanted func(*cell) bool) {
	before := len(e.cells)
	if e.cells = slices.DeleteFunc(e.cells, func(c cell) bool { return unwanted(&c) }); len(e.cells) < before {
		clear(e.index)
		for i := range e.cells {
			e.index[e.cells[i].cellKey] = i
		}
	}
}

// retime makes the cell's times what they would have been at a site so many times slower.
func (c *cell) retime(size, slowdown float64) {
	stretch, _ := c.crowding(size)
	if atSite := c.service.seconds * stretch; atSite > 0 {
		factor := (c.trip.seconds() + slowdown*atSite) / (c.trip.seconds() + atSite)
		c.seconds, c.sentSeconds, c.sentSquares = factor*c.seconds, factor*c.sentSeconds, factor*factor*c.sentSquares
	}
}
