package accesslog

import (
	"cmp"
	"slices"
)

// sampleRows is how many rows a table holds back, to see what its columns are like.
const sampleRows = 2000

// table takes the lines that have one layout, cut into cells.
type table struct {
	log    *reading
	format Format
	// names has one for each cell, which is empty if the log gives none.
	names []string
	// named is as much of the layout as the names give.
	named *layout
	// byLooks says that columns may be known by their values alone.
	byLooks bool

	sample []sampledRow
	// Once the sample has been seen, there is a layout, or else a reason to skip every row.
	layout  *layout
	useless error
	records []Record // reused
	second  wholeSecond
}

type sampledRow struct {
	line  int
	cells []string
}

// add may keep the strings in cells, but not the slice.
func (t *table) add(line int, cells []string) {
	if !t.settled() {
		t.sample = append(t.sample, sampledRow{line, slices.Clone(cells)})
		if t.log.sampled++; len(t.sample) >= sampleRows || t.log.sampled >= mostSampledRows {
			t.settle()
		}
		return
	}
	stamp, err := 0.0, t.useless
	if err == nil {
		t.records, stamp, err = t.layout.read(cells, t.records[:0])
	}
	if err != nil {
		t.log.skip(line, err)
		return
	}
	t.log.summary.Requests[cmp.Or(t.layout.owner, t.format)]++
	if t.layout.wholeSeconds {
		t.second.add(stamp, t.records, t.log.each)
		return
	}
	for _, r := range t.records {
		t.log.each(r)
	}
}

func (t *table) settled() bool { return t.layout != nil || t.useless != nil }

func (t *table) settle() {
	t.layout, t.useless = t.findLayout()
	sample := t.sample
	t.sample, t.log.sampled = nil, t.log.sampled-len(sample)
	for _, row := range sample {
		t.add(row.line, row.cells)
	}
}

func (t *table) finish() {
	if len(t.sample) > 0 {
		t.settle()
	}
	t.second.flush(t.log.each)
}

// values returns what the sample has in a column.
func (t *table) values(index int) (values []string) {
	for _, row := range t.sample {
		if index < len(row.cells) && !isAbsent(row.cells[index]) {
			values = append(values, row.cells[index])
		}
	}
	return values
}
