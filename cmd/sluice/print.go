package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/render/termtext"
)

// printAnswer prints an answer as JSON or for people.
func printAnswer[Answer proto.Message](out io.Writer, answer Answer, json bool, show func(io.Writer, Answer)) error {
	if !json {
		buffered := bufio.NewWriter(out)
		show(buffered, answer)
		return buffered.Flush()
	}
	text, err := schemafile.JSON(answer)
	if err == nil {
		_, err = out.Write(text)
	}
	return err
}

// textTable is a table for a terminal. Its cells may hold users' text.
type textTable struct {
	header []string
	lines  [][]string
	// note follows the last line.
	note string
}

func (t *textTable) add(cells ...string) { t.lines = append(t.lines, cells) }

func (t *textTable) dropColumns(from, to int) {
	t.header = slices.Delete(t.header, from, to)
	for i, line := range t.lines {
		t.lines[i] = slices.Delete(line, from, to)
	}
}

// print writes a blank line and the table, or nothing if it has no lines.
func (t textTable) print(out io.Writer) {
	if len(t.lines) == 0 {
		return
	}
	fmt.Fprintln(out)
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(columns, strings.Join(t.header, "\t"))
	for _, line := range t.lines {
		cells := make([]string, len(line))
		for i, cell := range line {
			cells[i] = termtext.Safe(cmp.Or(cell, "-"))
		}
		fmt.Fprintln(columns, strings.Join(cells, "\t"))
	}
	_ = columns.Flush()
	if t.note != "" {
		fmt.Fprintln(out, t.note)
	}
}

// figure gives four significant digits, and no exponent for a large number.
func figure(x float64) string {
	if x >= 1e4 && x < 1e12 {
		return fmt.Sprintf("%.0f", x)
	}
	return fmt.Sprintf("%.4g", x)
}

func seconds(time float64) string {
	if time > 0 && time < 0.1 {
		return figure(1000*time) + " ms"
	}
	return figure(time) + " s"
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }
